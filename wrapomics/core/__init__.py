"""The statistics, on matrices, with a package for each method. Users import them from ``wrapomics``.

Throughout, n is the number of samples and d the number of variables. "The paper" is Raymaekers and Rousseeuw (2021),
Fast robust correlation for high-dimensional data, Technometrics 63, 184-198.
"""
