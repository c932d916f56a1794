"""Hidden factors: the sources of variation that the known covariates do not explain."""
