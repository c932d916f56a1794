"""What must not matter to any statistic."""

from functools import cache

import numpy as np
import pytest
from battery.catalogue import STATISTICS, eventful_study
from helpers import close
from scipy import sparse

pytestmark = [
    pytest.mark.parametrize("name", STATISTICS),
    pytest.mark.parametrize(
        "shape",
        [(40, 120, 0.1), *(pytest.param(each, marks=pytest.mark.slow) for each in [(9, 600, 0), (301, 300, 0.3)])],
        ids=str,
    ),
]


@cache
def plain_results(name, shape):
    return STATISTICS[name].run(eventful_study(*shape), ["sex"])


def check(name, shape, adata, biology=("sex",), rows=slice(None), columns=slice(None)):
    """Compare with the results of the unchanged study, whose ``rows`` and ``columns`` this one has."""
    results = STATISTICS[name].run(adata, list(biology))
    for key, expected in plain_results(name, shape).items():
        axes = key.split()[0]
        expected = expected[rows] if axes in {"values", "samples"} else expected
        expected = expected[..., columns] if axes in {"values", "genes"} else expected
        if axes != "random":
            close(results[key].astype(float), expected.astype(float), STATISTICS[name].tolerance)


def test_the_order_of_the_samples(name, shape):
    rows = np.random.default_rng(0).permutation(shape[0])
    check(name, shape, eventful_study(*shape)[rows], rows=rows)


def test_the_order_of_the_genes(name, shape):
    if name == "modules":
        pytest.skip("the Louvain method visits the genes in a seeded random order")
    columns = np.random.default_rng(0).permutation(shape[1])
    check(name, shape, eventful_study(*shape)[:, columns], columns=columns)


def test_the_names_of_samples_genes_and_groups(name, shape):
    adata = eventful_study(*shape)
    adata.obs_names, adata.var_names = ([f"ü {-at}" for at in range(size)] for size in adata.shape)
    adata.obs["run"] = (-adata.obs["run"].astype(int)).astype("category")
    adata.obs["sex"] = adata.obs["sex"].map({"f": "woman", "m": "man"})
    check(name, shape, adata)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix, np.asfortranarray])
def test_the_container(name, shape, container):
    adata = eventful_study(*shape)
    check(name, shape, type(adata)(container(adata.X), obs=adata.obs))


@pytest.mark.parametrize(("factor", "shift"), [(1, 15), (np.log10(2), 0), (1.5, -20)])
def test_a_shift_or_scale_of_the_logs(name, shape, factor, shift):
    adata = eventful_study(*shape)
    adata.X = factor * adata.X + shift
    check(name, shape, adata)


def test_a_covariate_given_twice(name, shape):
    check(name, shape, eventful_study(*shape), ["sex", "sex_again"])
