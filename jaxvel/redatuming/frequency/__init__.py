"""Matrix products, frequency by frequency."""
