"""Modules of co-expressed genes, from the graph of wrapped correlations. docs/method.md describes the method."""
