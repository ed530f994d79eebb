"""Judging a final model: how wrong it may be, and whether the records support it."""
