"""Raw counts, intensities and logs with zeros for gaps give what the prepared values give."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, same
from scipy import sparse

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")


def library_counts(n=40, d=1000, seed=0):
    """Libraries of very unlike depths. The first 40 genes are a module, and the others independent."""
    rng = np.random.default_rng(seed)
    logs = np.random.default_rng(9).normal(6, 1.2, d) + rng.normal(0, 0.2, (n, d)) + rng.normal(0, 0.7, (n, 1))
    logs[:, :40] += rng.normal(0, 0.4, (n, 1))
    return pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("g").add_prefix("s", axis=0)


def from_covariance(cov):
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


@pytest.mark.parametrize(
    "correlate",
    [
        wo.corr,
        lambda frame: wo.corr(sparse.csr_array(frame)),
        lambda frame: wo.corr(frame * np.pi**5),
        lambda frame: from_covariance(frame.wrap.cov()),
        lambda frame: from_covariance(wo.estimators.WrappedCovariance().fit(frame).covariance_),
    ],
)
def test_depth_makes_no_correlation(correlate):
    r = np.asarray(correlate(library_counts()))
    assert abs(np.median(r[40:, 40:])) < 0.05
    assert np.median(r[:40, :40]) > 0.6


def test_the_choice_is_recorded_and_can_be_overruled():
    frame = library_counts()
    assert frame.wrap.corr().attrs == {"kind": "counts"}
    close(frame.wrap.corr(kind="none", transform="pearson"), frame.corr())
    close(frame.wrap.corr("pearson"), frame.corr())
    adata = anndata.AnnData(frame.astype(float))
    wo.pp.wrap(adata)
    wo.tl.pca(adata)
    wo.tl.coexpression(adata, k=5)
    assert adata.uns["wrapped"]["params"]["kind"] == adata.uns["pca"]["params"]["kind"] == "counts"
    assert adata.varp["coexpression"][:40].indices.max() < 40
    assert wo.neighbors(frame, k=5).indices[:40].max(axis=None) < 40


@pytest.mark.parametrize("wrap", [wo.wrap, wo.estimators.WrapTransformer().fit_transform])
@pytest.mark.parametrize("unit", [1, np.pi**5])
def test_wrapping_keeps_the_units_and_a_deep_library(wrap, unit):
    X = library_counts().to_numpy() * float(unit)
    X[0] *= 30
    honest = X[1, 50]
    X[1, 50] *= 50
    wrapped = wrap(X)
    assert (wrapped[0] == X[0]).mean() > 0.75
    assert wrapped[1, 50] == pytest.approx(honest, rel=0.6)


def test_components_of_counts_are_not_depth_and_apply_to_new_libraries():
    frame = library_counts()
    fit = pickle.loads(pickle.dumps(frame.wrap.pca(n_comps=2)))
    assert fit.loadings["PC1"].abs().nlargest(40).index.isin(frame.columns[:40]).all()
    close(fit.apply(frame.iloc[:3] * 4), fit.scores.iloc[:3], 0.02)
    close(pickle.loads(pickle.dumps(wo.estimators.WrappedPCA(2).fit(frame))).transform(frame), fit.scores, 1e-6)


def test_modules_of_counts_are_not_depth_and_apply_to_new_libraries(tmp_path):
    frame = library_counts()
    found = pickle.loads(pickle.dumps(frame.wrap.modules()))
    assert found.labels.iloc[:40].tolist() == ["M1"] * 40
    assert found.labels.count() < 150 < frame.wrap.modules(kind="none").labels.count()
    new = frame.iloc[:8, :900].iloc[:, ::-1] * 3
    close(found.apply(new), found.eigengenes.iloc[:8], 0.15)

    cohort = anndata.AnnData(frame.astype(float))
    wo.tl.modules(cohort)
    cohort.write_h5ad(tmp_path / "cohort.h5ad")
    for prepare in (lambda _: None, wo.pp.prepare):
        again = anndata.AnnData(new.astype(float))
        prepare(again)
        wo.tl.modules(again, reference=anndata.read_h5ad(tmp_path / "cohort.h5ad"))
        close(again.obsm["modules"], found.apply(new), 0.02)


def test_zeros_far_below_other_logs_are_gaps():
    rng = np.random.default_rng(0)
    logs = 22 + rng.normal(0, 2, 200) + rng.normal(0, 0.6, (24, 200))
    logs[logs < 19.5] = np.nan
    same(wo.corr(np.nan_to_num(logs)), wo.corr(logs))
