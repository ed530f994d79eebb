"""Macro velocity models from shot records."""
