"""The redatuming package."""
