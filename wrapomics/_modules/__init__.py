"""Modules of co-expressed genes, from the graph of wrapped correlations. docs/modules.md describes the method."""
