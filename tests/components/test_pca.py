import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import close, modules, peak_bytes, same, with_zeros
from scipy import sparse, stats
from sklearn.decomposition import PCA
from video import moving_figures

import wrapomics as wo

SHAPES = pytest.mark.parametrize("shape", [(200, 30), (30, 200)], ids=["tall", "wide"])


@pytest.fixture(params=["direct", "iterative"])
def solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr("wrapomics._components.solvers._DIRECT", 0)


@SHAPES
@pytest.mark.parametrize("transform", ["pearson", "wrap", "spearman"])
def test_components_are_scikit_learns_of_the_transformed_data(shape, transform, solver):
    X = modules(*shape) + 100
    transformed = wo.wrap(X, transform=transform)
    expected, fit = PCA(3, svd_solver="full").fit(transformed), wo.pca(X, n_comps=3, transform=transform)
    close(fit.loadings, expected.components_.T, 1e-6)
    close(fit.mean, expected.mean_)
    close(fit.explained_variance, expected.explained_variance_)
    close(fit.explained_variance_ratio, expected.explained_variance_ratio_)
    close(fit.scores, expected.transform(X), 1e-5)
    close(wo.pca(X, n_comps=3, transform=transform, scores="wrapped").scores, expected.transform(transformed), 1e-5)


@pytest.mark.parametrize("n", [25, 120])
def test_gaps_zeros_and_discrete_variables(n, solver, quiet):
    X = with_zeros(n)
    X[2, 0] = X[4, 3] = np.nan
    wrapped = pd.DataFrame(wo.wrap(X))
    expected = PCA(2, svd_solver="full").fit(wrapped.fillna(wrapped.mean()).to_numpy())
    for given in (X, sparse.csr_array(X)):
        close(wo.pca(given, n_comps=2).scores, expected.transform(np.where(np.isnan(X), expected.mean_, X)), 1e-5)


def test_residuals_and_mask_of_old_and_new_rows():
    frame = pd.DataFrame(modules(80, 40)).add_prefix("g")
    fit = frame.wrap.pca(n_comps=4)
    raw = frame - fit.mean - fit.scores @ fit.loadings.T
    close(fit.residuals(frame), raw / stats.median_abs_deviation(raw, scale="normal"))
    same(fit.mask(frame), abs(fit.residuals(frame)) > 2.5758293)
    same(fit.mask(frame, cutoff=6), abs(fit.residuals(frame)) > 6)
    close(fit.apply(frame.iloc[5, ::-1]), fit.scores.iloc[5:6])
    with pytest.raises(ValueError, match="lacks variables of the fit: 'g0'"):
        fit.apply(frame.iloc[:, 1:])


def test_the_wrapped_mask_finds_moving_figures_best(quiet):
    video, truth = moving_figures()
    errors = {
        name: (wo.pca(video, n_comps=3, transform=name).mask(video) != truth).mean()
        for name in ("wrap", "huber", "spearman", "pearson")
    }
    assert errors.pop("wrap") < min(0.015, min(errors.values()) / 2)


def test_a_video_is_never_copied_to_floats(quiet):
    video = np.random.default_rng(0).integers(0, 256, (230, 120_000), dtype=np.uint8)
    assert peak_bytes(lambda: wo.pca(video, n_comps=3, n_jobs=2)) < 2.5 * video.nbytes


def test_sparse_data_stays_sparse(quiet):
    rng = np.random.default_rng(0)
    X = (
        sparse.random_array((12_000, 1500), density=0.004, format="csr", rng=rng)
        .multiply(np.r_[30, 20, np.ones(1498)])
        .tocsr()
    )
    assert peak_bytes(lambda: wo.pca(X, n_comps=2, n_jobs=2)) < 12_000 * 1500 * 2
    close(wo.pca(X, n_comps=2).scores, PCA(2, svd_solver="arpack").fit(wo.wrap(X)).transform(X), 1e-6)


def test_impossible_requests_are_named(quiet):
    with pytest.raises(ValueError, match=r"too many.*Ask for 9 or fewer"):
        wo.pca(modules(10, 40), n_comps=10)
    with pytest.raises(ValueError, match="constant"):
        wo.pca(np.ones((9, 3)))
    with pytest.raises(ValueError, match="fewer components"):
        wo.pca(modules(50, 3), n_comps=3).mask(modules(50, 3))


def test_scanpy_carries_on_from_tl_pca():
    adata = wo.datasets.simulate(80, 120)
    adata.var["highly_variable"] = chosen = np.arange(120) % 2 == 0
    wo.tl.pca(adata, n_comps=5)
    close(adata.obsm["X_pca"], wo.pca(adata.X[:, chosen], n_comps=5).scores)
    assert not adata.varm["PCs"][~chosen].any()
    sc.pp.neighbors(adata, method="gauss", n_neighbors=5)
    assert sc.pl.pca(adata, annotate_var_explained=True, show=False).get_xlabel().startswith("PC1 (")
    wo.tl.pca(adata, n_comps=2, mask_var=None, key_added="all")
    assert adata.varm["all"].all()
