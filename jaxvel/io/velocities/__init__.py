"""Velocities that other programs and people hand over, as models."""
