"""Principal components and canonical correlation of the wrapped data (sections 5.2 and 6.2 of the paper)."""
