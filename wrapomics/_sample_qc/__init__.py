"""Checks of whole samples: gaps, depth, distance, labels, duplicates and mixtures. Arrays have variables in rows."""
