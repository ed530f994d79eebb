"""Matplotlib figures from NumPy arrays. Nothing here redatums, or knows of the page."""
