"""Trace editing: steady noise, bursts, bad channels and uneven gains."""
