"""Write invented single cells to cells.h5ad, for an installed package to scan."""

import numpy as np
from anndata import AnnData
from scipy import sparse

import wrapomics as wo

rng = np.random.default_rng(0)
counts = rng.poisson(rng.lognormal(-1, 1, 300), (1200, 300))
obs = {"donor": np.resize(list("abcdefgh"), 1200), "cell_type": np.repeat(["B", "T"], 600)}
wo.write(AnnData(sparse.csr_matrix(counts), obs=obs), "cells.h5ad")
