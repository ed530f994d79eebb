"""Where sources and receivers stand."""
