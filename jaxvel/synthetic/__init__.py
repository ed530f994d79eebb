"""The synthetic package."""
