"""Principal components of the wrapped data."""
