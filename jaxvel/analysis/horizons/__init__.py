"""The stack, horizon tracking and map migration."""
