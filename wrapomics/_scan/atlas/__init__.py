"""A scan of a single-cell study, in which the donor is the sample and each cell type is a study of its own."""
