"""`pl.scatter` draws a pair of `wrapomics.pairs` as that saw it."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import cells, close, counts

import wrapomics as wo

pytestmark = pytest.mark.filterwarnings("ignore:Left out 5 rows")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points(ax):
    return np.vstack([each.get_offsets() for each in ax.collections])


def two_tables(n=80):
    """Genes and lipids with large effects of batch. g0 goes with l0, and g1 with l1 only in the ill."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"batch": np.resize(list("abc"), n), "ill": np.arange(n) < n // 2}, [f"s{i}" for i in range(n)])
    genes, lipids = rng.normal(size=(2, n, 5))
    lipids[:, 0] += 2 * genes[:, 0]
    lipids[:, 1] += 2 * genes[:, 1] * np.where(obs["ill"], 1, -1)
    genes, lipids = (each + 8 * rng.normal(size=(3, 5))[np.arange(n) % 3] for each in (genes, lipids))
    adata = anndata.AnnData(pd.DataFrame(genes, obs.index).add_prefix("g"), obs)
    return adata, pd.DataFrame(lipids, obs.index).add_prefix("l").iloc[:4:-1]


def test_a_pair_of_two_tables_is_drawn_given_the_covariates_of_its_table():
    adata, lipids = two_tables()
    row = wo.get.pairs(adata, lipids, covariates="batch").iloc[0]
    ax = wo.pl.scatter(adata, row, other=lipids, groupby="batch", show=False)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("g0, given batch", "l0, given batch")
    assert legend(ax)[1].endswith(f"r = {row['r']:.2f}")
    assert legend(ax)[2:5] == list("abc")
    assert len(points(ax)) == row["n"] == 75
    close(np.corrcoef(points(ax).T)[0, 1], row["r"], 0.05)
    by_name = wo.pl.scatter(
        adata.to_df(), "g0", "l0", other=lipids, covariates=adata.obs["batch"].to_numpy(), show=False
    )
    assert legend(by_name)[:2] == legend(ax)[:2]


def test_each_compared_group_has_the_r_of_the_table():
    adata, lipids = two_tables()
    frame = adata.to_df().join([lipids, adata.obs])
    row = frame.wrap.pairs(covariates="batch", between="ill").iloc[0]
    ax = wo.pl.scatter(frame, row, show=False)
    assert legend(ax)[:2] == [f"False, r = {row['r_False']:.2f}", f"True, r = {row['r_True']:.2f}"]
    close([np.corrcoef(line.get_xydata().T)[0, 1] for line in ax.lines], [row["r_False"], row["r_True"]], 0.01)
    assert len(points(ax)) == row["n"]


def test_counts_are_drawn_as_the_logs_that_were_correlated():
    X = counts(40, 150, factors=2)
    row = wo.pairs(X).iloc[0]
    ax = wo.pl.scatter(X, row, show=False)
    assert ax.get_xlabel() == f"{row['a']:.0f}, log2"
    close(wo.corr(*points(ax).T, kind="none"), row["r"])


def test_single_cells_and_their_traits_have_the_r_of_their_counts(quiet):
    X, depth = cells(600, 120, module=5)
    adata = anndata.AnnData(X)
    adata.obs = adata.obs.assign(donor=np.resize(list("ab"), 600), trait=np.log1p(X[:, :5].sum(axis=1) / depth))
    for other in (None, ["trait"]):
        row = wo.get.pairs(adata, other, within="donor").iloc[0]
        ax = wo.pl.scatter(adata, row["a"], row["b"], within="donor", show=False)
        assert legend(ax)[1].endswith(f"r = {row['r']:.2f}")


def test_what_the_table_was_made_with_is_asked_for():
    adata, lipids = two_tables()
    row = wo.get.pairs(adata, lipids, covariates="batch").iloc[0]
    with pytest.raises(ValueError, match="Pass that as other"):
        wo.pl.scatter(adata, row)
    with pytest.raises(ValueError, match=r"with covariates of 'batch'. Pass the same"):
        wo.pl.scatter(adata.to_df(), row, other=lipids)
    with pytest.raises(ValueError, match="which the table does not have"):
        wo.pl.scatter(adata, row, other=lipids, covariates="ill")
