"""Which way the samples lie, and what a sample sheet says of them."""
