import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")


def fitted(n=60, d=150):
    adata = wo.datasets.simulate(n, d, n_modules=3)
    adata.X[1, 0], adata.X[2, 0], adata.X[3, 0], adata.X[4, 0] = 50, -50, np.nan, adata.X[4, 0] + 3.5
    adata.obs["group"] = pd.Categorical(np.resize(["b", "a", None], n))
    wo.tl.fastddc(adata)
    return adata


def texts(labels):
    return [label.get_text() for label in labels]


def test_colours_say_what_happened_to_each_cell():
    ax = wo.pl.cellmap(fitted(), var_names=["g5", "g0"], show=False)
    fine, far_higher, far_lower, missing, higher = np.asarray(ax.images[0].get_array())[:5, 1]
    assert min(fine[:2]) > 0.9 > 0.6 > fine[2]
    assert far_higher.argmax() == higher.argmax() == 0
    assert far_higher.sum() < higher.sum()
    assert far_lower.argmax() == 2
    assert missing.tolist() == [1, 1, 1]
    assert texts(ax.get_xticklabels()) == ["g5", "g0"]
    assert {"missing", "flagged sample"} <= set(texts(ax.get_legend().get_texts()))


def test_the_default_is_the_hundred_most_flagged_in_group_order():
    adata = fitted()
    ax = wo.pl.cellmap(adata, groupby="group", show=False)
    counts = adata.var["ddc_n_flagged"]
    assert counts[texts(ax.get_xticklabels())].tolist() == counts.nlargest(100).tolist()
    assert texts(ax.get_yticklabels())[:2] == ["s1", "s4"]
    assert sorted(texts(ax.child_axes[0].get_yticklabels())) == ["(no label)", "a", "b"]


@pytest.mark.parametrize("n", [10, 136, 10_000])
@pytest.mark.parametrize("plot", [wo.pl.cellmap, wo.pl.outlier_scores])
@pytest.mark.slow
def test_labels_never_overlap(plot, n):
    ax = plot(fitted(n, 120), show=False)
    ax.figure.canvas.draw()
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent().padded(-0.6) for label in labels]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert min(label.get_fontsize() for label in labels) >= 6


def test_cells_are_averaged_when_they_outnumber_pixels():
    _, ax = plt.subplots(figsize=(3, 2))
    assert wo.pl.cellmap(fitted(5000, 20), ax=ax, show=False) is ax
    assert ax.images[0].get_array().shape[0] <= ax.get_window_extent().height
    assert "averaged" in ax.get_ylabel()


def test_scores_put_flagged_samples_above_the_line():
    adata = wo.datasets.simulate(60, 150)
    adata.X[9] = np.random.default_rng(0).normal(0, 3, 150)
    wo.tl.fastddc(adata)
    ax = wo.pl.outlier_scores(adata, show=False)
    assert ax.collections[1].get_offsets()[:, 0].tolist() == np.flatnonzero(adata.obs["ddc_outlier"]).tolist()
    assert "s9" in texts(ax.texts)


@pytest.mark.parametrize("plot", [wo.pl.cellmap, wo.pl.outlier_scores])
def test_names_are_text_and_not_formulas(plot):
    adata = fitted(12, 6)
    adata.var_names, adata.obs_names = ([rf"$\frac${i}" for i in range(size)] for size in (6, 12))
    adata.obs[r"$\bad$"] = r"$\frac$"
    ax = plot(adata, groupby=r"$\bad$", show=False)
    ax.figure.canvas.draw()
    assert texts(ax.get_xticklabels())[0].startswith(r"$\frac$")


def test_a_frame_draws_its_own_cellmap():
    frame = fitted(20, 6).to_df().assign(site=["y", "x"] * 10)
    assert texts(frame.wrap.cellmap(groupby="site", show=False).get_yticklabels())[:2] == ["s1", "s3"]


def test_the_ellipses_are_the_contours_of_the_two_distances():
    stars = wo.datasets.stars()
    ax = wo.pl.scatter(stars, "log.Te", "log.light", show=False)
    for line, transform in zip(ax.lines, ("pearson", "wrap"), strict=True):
        gap = line.get_xydata() - wo.wrap(stars, transform=transform).mean().to_numpy()
        squares = np.einsum("ij,jk,ik->i", gap, np.linalg.inv(wo.cov(stars, transform=transform)), gap)
        np.testing.assert_allclose(squares, 9.21034, rtol=1e-5)
    with pytest.raises(ValueError, match="lie on a line"):
        wo.pl.scatter(stars.assign(twice=2 * stars["log.Te"]), "log.Te", "twice")


def test_the_heat_map_shows_correlations_of_data_or_as_given():
    adata = fitted(60, 12)
    r = adata.to_df().wrap.corr()
    for data in (adata, r):
        ax = wo.pl.corr(data, show=False)
        names = texts(ax.get_xticklabels())
        np.testing.assert_allclose(ax.images[0].get_array(), r.loc[names, names])
        assert np.count_nonzero(np.diff(adata.var["module"][names])) == 2
    adata.obs["trait"] = adata.X[:, 4]
    assert texts(wo.pl.corr(adata, "trait", n_vars=12, show=False).get_yticklabels())[0] == "g4"


def test_transforms_are_drawn_beside_their_influence():
    left, right = wo.pl.transforms(["wrap", wo.transforms.Huber(1)], show=False)
    assert left.lines[1].get_ydata().max() == 1
    assert right.lines[0].get_ydata().max() ** 2 == pytest.approx(3.165, abs=0.02)


def test_bad_requests_name_the_cause():
    with pytest.raises(ValueError, match=r"Run wrapomics.tl.fastddc first"):
        wo.pl.cellmap(wo.datasets.simulate())
    with pytest.raises(ValueError, match="lacks: 'nope'"):
        wo.pl.cellmap(fitted(), var_names=["g1", "nope"])
    with pytest.raises(ValueError, match="no column 'nope'"):
        wo.pl.outlier_scores(fitted(), groupby="nope")
