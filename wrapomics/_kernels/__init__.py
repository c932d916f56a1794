"""Numba kernels: dense blocks in, dense blocks out.

A *tile* is an (n + 1) x 16 array that holds 16 variables side by side. Each of its rows is one
vector (see `lanes`), so code that reads as if for one variable serves 16 at once.
"""
