"""Reflection tomography on a line: depth points anywhere, and a smooth field inside each layer."""
