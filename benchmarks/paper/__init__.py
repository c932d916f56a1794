"""Reproduce Raymaekers and Rousseeuw's results. Run ``python -m benchmarks.paper --help``."""
