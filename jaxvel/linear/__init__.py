"""Linear algebra and descent, which know nothing of seismic data."""
