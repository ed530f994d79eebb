"""Linear algebra that knows nothing of seismic data."""
