"""Receivers on the sea floor."""
