"""Sums in time, on the shift-and-sum kernel."""
