"""Speed, memory and statistical quality. Run ``python -m benchmarks --help``."""
