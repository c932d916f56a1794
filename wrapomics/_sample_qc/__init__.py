"""Checks of whole samples: missing values, depth, distance, labels, duplicates and mixtures."""
