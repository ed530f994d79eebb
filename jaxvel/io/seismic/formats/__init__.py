"""Formats other than SEG-Y and SU."""
