"""Against R's cellWise, and the figures of the paper."""

from functools import partial

import numpy as np
import pytest
from helpers import reference, true_recall

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
METHODS = {"fast": partial(wo.fastddc, search="exact", calibrated=False), "classic": partial(wo.ddc, calibrated=False)}
TEST_ROWS = [row for row in range(103, 137) if row != 107]


def matches(actual, expected):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=1e-5)


def test_location_and_scale_at_every_small_length():
    matches(
        np.transpose(wo.loc_scale(reference("lengths_input", index_col=None), scale="mcd")),
        reference("lengths_loc_scale"),
    )


@pytest.mark.parametrize(("name", "scale"), [("fast", "mcd"), ("classic", "biweight")])
def test_location_and_scale(name, scale):
    matches(np.transpose(wo.loc_scale(reference(f"{name}_input"), scale=scale)), reference(f"{name}_loc_scale"))


def test_covariance():
    matches(wo.cov(reference("fast_input").iloc[:, :20]), reference("fast_first20_cov"))


@pytest.mark.parametrize("name", METHODS)
def test_residuals_row_scores_and_new_rows(name):
    result = METHODS[name](reference(f"{name}_input"))
    matches(result.residuals, reference(f"{name}_residuals"))
    matches(result.row_scores, reference(f"{name}_row_score")["score"])
    matches(result.model.apply(reference(f"{name}_new_input")).residuals, reference(f"{name}_new_residuals"))


def test_imputed_values():
    matches(METHODS["classic"](reference("classic_input")).imputed, reference("classic_imputed"))


@pytest.mark.parametrize("name", METHODS)
def test_float32_stays_close(name):
    residuals = METHODS[name](reference(f"{name}_input").astype(np.float32)).residuals.to_numpy()
    assert residuals.dtype == np.float32
    assert np.nanquantile(abs(residuals - reference(f"{name}_residuals").to_numpy()), 0.99) < 1e-3


def test_stars():
    assert round(wo.corr(wo.datasets.stars()).iloc[0, 1], 4) == 0.5732


def test_glass(real_data):
    result = METHODS["classic"](wo.datasets.glass().X)
    assert np.count_nonzero(result.flags) == 7666
    assert (np.flatnonzero(result.row_flags) + 1).tolist() == [30, 58, 59, 60, 62, 63, 76]
    assert np.flatnonzero(result.status != "ok").tolist() == list(range(13))


def test_prostate(prostate):
    exact, default = wo.fastddc(prostate.X, search="exact"), wo.fastddc(prostate.X)
    assert (np.flatnonzero(exact.row_flags) + 1).tolist() == TEST_ROWS
    assert np.count_nonzero(exact.flags) == pytest.approx(417_198, rel=1e-3)
    assert default.model.search == "annoy"
    assert default.row_flags[102:].sum() >= 33
    assert not default.row_flags[:102].any()
    a, b = exact.flags != 0, default.flags != 0
    assert (a & b).sum() / (a | b).sum() >= 0.99


def test_bladder():
    adata = wo.datasets.bladder()
    result = METHODS["fast"](adata.X)
    assert np.count_nonzero(result.flags) == pytest.approx(54_200, rel=1e-3)
    assert [name[3:8] for name in adata.obs_names[result.row_flags]] == ["71020", "71021", "71026", "71063", "71077"]


@pytest.mark.parametrize("name", ["prostate", "bladder"])
@pytest.mark.slow
def test_annoy_finds_the_true_neighbours_and_knows_it(name, request):
    X = wo.datasets.bladder().X if name == "bladder" else request.getfixturevalue("prostate").X
    found = wo.neighbors(X)
    recall = true_recall(found, wo.neighbors(X, search="exact"))
    assert found.search == "annoy"
    assert recall >= 0.95
    assert found.recall == pytest.approx(recall, abs=0.015)
