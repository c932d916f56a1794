"""The statistics, on matrices, with one package for each subject. Users import them from ``wrapomics``.

================  ==================================================================================
``_scaling``      each variable's location, scale and status; wrapping; preparing counts
``_correlation``  correlation, covariance, precision and distance correlation
``_neighbors``    each variable's most correlated variables
``_cells``        deviating cells and rows, and predictions for them
``_components``   principal components and canonical correlation
``_batches``      differences between batches
================  ==================================================================================

`_pvalues` serves all of them. Throughout, n is the number of samples and d the number of variables. "The paper" is
Raymaekers and Rousseeuw (2021), Fast robust correlation for high-dimensional data, Technometrics 63, 184-198.
"""
