"""Configs, and the inputs that they name."""
