"""The test for batch effects: the design, permutation p-values, and the sizes of the effects."""
