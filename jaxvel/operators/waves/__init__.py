"""Operators that compute a wave field."""
