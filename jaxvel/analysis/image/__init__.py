"""What a line's depth image shows: its reflections, their moveout, and its boundaries."""
