"""Sound studies are not red for their depth or size, and a small study's batch is not blamed on its samples."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wrapomics as wo
from wrapomics._sample_qc.quality import outliers

pytestmark = pytest.mark.usefixtures("quiet")


def study(n, level=5.5, effects=0.0, depths=1.0, **sheet):
    rng = np.random.default_rng(0)
    levels = np.append(rng.normal(level, 1, 360), np.zeros(40))  # a table of counts has some near 0
    means = np.exp(levels + rng.normal(0, 0.2, (n, 400)) + effects) * np.reshape(depths, (-1, 1))
    return anndata.AnnData(rng.poisson(means).astype(float), pd.DataFrame(sheet, [f"s{at}" for at in range(n)]))


@pytest.mark.parametrize(("level", "severity"), [(4, "clear"), (9, "borderline")])
def test_a_shallow_library_is_clearly_too_sparse_only_if_counting_noise_outweighs_the_biology(level, severity):
    # At a twentieth of the depth, a typical gene has 3 or 400 reads: noise of 60% or 5%, against 20% between samples.
    adata = study(12, level, depths=[0.05] + [1] * 11)
    wo.tl.sample_qc(adata)
    found = wo.get.sample_problems(adata)
    assert found[["sample", "problem", "severity"]].to_numpy().tolist() == [["s0", "sparse", severity]]


@pytest.mark.parametrize(("n", "z", "is_clear"), [(20, 4.5, True), (2000, 4.5, False), (2000, 6, True)])
def test_a_clear_outlier_must_lie_further_out_in_a_larger_study(n, z, is_clear):
    scores = np.append(stats.norm.ppf((np.arange(n - 1) + 0.5) / (n - 1)), z)
    found = {each.sample: each.is_clear for each in outliers(np.exp(0.2 * scores), np.full(n, 1000), True)}
    assert found.pop(n - 1) == is_clear
    assert not any(found.values())


@pytest.mark.parametrize("shift", [0, 0.6])
def test_a_plain_batch_of_one_sample_per_group_is_named_in_place_of_its_samples(shift):
    rng = np.random.default_rng(1)
    group, day = np.repeat(["a", "b"], 3), np.tile(["mon", "tue", "wed"], 2)
    effects = np.outer(group == "b", rng.normal(0, 0.4, 400)) + np.outer(day == "tue", rng.normal(0, shift, 400))
    result = wo.scan(study(6, effects=effects, group=group, day=day), condition="group", batch="day")
    assert ("a test must allow for the batches" in result.verdict) == (shift > 0)
    assert ("the batches could not be checked" in result.verdict) == (shift == 0)
    assert wo.get.sample_problems(result.adata).empty
    assert any("'s1', 's4' lie apart" in text for text in result.findings) == (shift > 0)


@pytest.mark.parametrize(("level", "depth", "colour"), [(4, 0.05, "act"), (4, 0.15, "look"), (7.5, 0.05, "look")])
def test_a_shallow_new_sample_has_the_colour_that_it_would_have_in_the_study(level, depth, colour):
    adata = study(13, level, depths=[depth] + [1] * 12)
    found = wo.scan(adata[:1].copy(), reference=wo.scan(adata[1:].copy()).adata).findings
    assert found[0].startswith("Too sparse" if colour == "act" else "Possibly too sparse")
