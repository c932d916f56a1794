"""Where there is nothing to find, nothing is found and nothing moves: at any size, design and share of gaps."""

import re

import anndata
import numpy as np
import pytest
from battery.catalogue import DESIGNS, STATISTICS, null_study

import wrapomics as wo

QUICK = [(4, "plain", 0), (7, "groups", 0), (13, "unbalanced", 0.2), (61, "deficient", 0), (90, "groups", 0.6)]
QUICK += [(150, "plain", 0.9), (331, "groups", 0), (1003, "deficient", 0)]
SIZES = (4, 5, 6, 9, 12, 25, 60, 159)
LONG = [(n, design, gaps) for n in SIZES for design in DESIGNS for gaps in (0, 0.3, 0.6, 0.9) if n * (1 - gaps) >= 4]
LONG += [(400, "deficient", 0.9), (1500, "unbalanced", 0.3), (5000, "deficient", 0), (5000, "groups", 0.1)]
CASES = QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in LONG if case not in QUICK]


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize(("n", "design", "gaps"), CASES)
def test_nothing_is_found(name, n, design, gaps):
    statistic = STATISTICS[name]
    try:
        results = statistic.run(null_study(n, 400 if n < 200 else 120, gaps, seed=n), DESIGNS[design])
    except ValueError as error:
        if (n >= 12 and gaps < 0.5) or not re.match(statistic.may_refuse, str(error)):
            raise
    else:
        assert statistic.is_quiet(results)


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 112), marks=pytest.mark.slow)], ids=len)
def test_correction_of_large_random_designs_moves_no_value_far(seeds, quiet):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n, n_batches = rng.integers(300, 5001), rng.integers(2, 25)
        adata = null_study(n, 30, seed=seed)
        adata.obs["run"] = rng.choice(n_batches, n, p=rng.dirichlet(np.ones(n_batches))).astype(str)
        wo.pp.correct_batches(adata, "run", DESIGNS[rng.choice(list(DESIGNS))])
        assert abs(adata.layers["corrected"] - adata.X).max() < 1, seed


@pytest.mark.parametrize(
    "sizes", [range(160, 400, 30), pytest.param(np.geomspace(20, 2000, 100).round(), marks=pytest.mark.slow)], ids=len
)
def test_outliers_with_two_groups_keep_their_level(sizes):
    for at, n in enumerate(map(int, sizes)):
        rng = np.random.default_rng(at)
        adata = anndata.AnnData(rng.normal(10, 1, (n, max(60_000 // n, 100))))
        wo.tl.outliers(adata, covariates=rng.random(n) < 0.4)
        assert (adata.var["outliers_status"] == "ok").all(), n
        assert 0.007 < (adata.layers["outliers_pvalues"] < 0.01).mean() < 0.014, n
