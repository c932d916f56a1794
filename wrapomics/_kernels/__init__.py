"""Numba kernels: dense blocks in, dense blocks out.

A *tile* is an array that holds `LANES` variables side by side: 16 with AVX-512, and else 8. Each of its rows is one
vector (see `lanes`), so code that reads as if for one variable serves all of them at once.
"""
