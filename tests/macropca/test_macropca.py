import numpy as np
import pytest
from helpers import close, modules, reference, same
from scipy import sparse
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA

import wrapomics as wo


@pytest.fixture(scope="module")
def data():
    return reference("macropca_input", index_col=None)


@pytest.fixture(scope="module")
def result(data):
    return data.wrap.macropca(n_comps=4)


def angle(first, second):
    return np.degrees(subspace_angles(np.asarray(first), np.asarray(second)).max())


def test_the_subspace_and_the_outlying_rows_are_found(result):
    assert angle(result.loadings, reference("macropca_true_loadings", index_col=None)) < 10
    assert angle(result.loadings, reference("macropca_loadings", index_col=None)) < 10
    assert result.row_flags[:10].all()
    assert result.row_flags[10:].sum() <= 5
    close(result.loadings.T @ result.loadings, np.eye(4))


def test_on_clean_data_it_is_close_to_plain_pca():
    X = modules(400, 30, outliers=0, loading=0.9)
    result, plain = wo.macropca(X, n_comps=3), PCA(3).fit(X)
    assert angle(result.loadings, plain.components_.T) < 2
    close(result.explained_variance / plain.explained_variance_, np.ones(3), 0.2)
    close(result.explained_variance_ratio.sum(), plain.explained_variance_ratio_.sum(), 0.03)
    assert max(result.row_flags.mean(), (result.flags != 0).mean()) < 0.03
    close(result.score_distances, np.sqrt((result.scores**2 / result.explained_variance).sum(axis=1)))


def test_new_rows_are_judged_as_the_fitted_ones(data):
    result = data.wrap.macropca(n_comps=4, calibrated=False)
    again = result.apply(data.iloc[5:15, ::-1])
    close(again.scores, result.scores[5:15], 1e-3)
    same(again.row_flags, result.row_flags[5:15])
    close(result.residuals(data.iloc[20]), result.cell_residuals[20:21], 1e-3)
    same(result.mask(data), result.flags != 0)
    damaged = data.iloc[20].copy()
    damaged[damaged.dropna().index[:5]] = 1e6
    close(result.apply(damaged).scores, result.scores[20:21], 0.3)


def test_only_flagged_and_missing_cells_are_imputed(data, result):
    same(result.imputed != data, (result.flags != 0) | data.isna())
    assert result.imputed.notna().all(axis=None)


def test_standardize_makes_units_irrelevant_and_text_is_left_out(data):
    units = np.geomspace(1e-3, 1e3, 200)
    with pytest.warns(wo.WrapomicsWarning, match="1 of 201 variables left out"):
        scaled = wo.macropca((data * units).assign(name="a"), n_comps=4, standardize=True)
    close(scaled.scores, wo.macropca(data, n_comps=4, standardize=True).scores, 1e-3)
    with pytest.raises(ValueError, match="too many"):
        wo.macropca(data, n_comps=100)


def test_an_exact_fit_flags_the_row_that_breaks_it(quiet):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12))
    X[0] = rng.normal(size=12)
    flags = wo.macropca(X, n_comps=2).row_flags
    assert flags[0]
    assert flags[1:].sum() <= 1


def test_the_outlier_map_and_the_cellmap(result):
    regular, extreme, flagged = wo.pl.outlier_map(result, show=False).collections
    close(flagged.get_offsets()[:, 1], result.orthogonal_distances[result.row_flags])
    assert len(regular.get_offsets()) + len(extreme.get_offsets()) == (~result.row_flags).sum()
    assert f"{result.row_flags.sum()} flagged" in wo.pl.cellmap(result, show=False).get_ylabel()


def test_sparse_data_gives_dense_results():
    X = wo.datasets.simulate(60, 6, n_modules=2).X
    result = wo.macropca(sparse.csr_matrix(X), n_comps=2)
    assert isinstance(result.flags, np.ndarray)
    close(result.cell_residuals, wo.macropca(X, n_comps=2).cell_residuals)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_pickle_from_before_standardized_was_stored_tells_it(standardize):
    result = wo.macropca(wo.datasets.simulate(40, 6).X, n_comps=2, standardize=standardize)
    state = result.__getstate__()
    del state["model"]["standardized"]
    result.__setstate__(state)
    assert result.standardized is standardize
