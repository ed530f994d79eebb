"""Surface-related multiple elimination."""
