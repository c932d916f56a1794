"""Match new samples to a fit, and check that they suit it."""
