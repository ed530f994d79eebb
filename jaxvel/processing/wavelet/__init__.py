"""The source wavelet and time zero."""
