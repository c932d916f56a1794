"""Plots of whole samples: their components, correlations, quality, labels and hidden groups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._columns import quantity_values
from .._design.regression import Trait
from .._runtime.checks import whole_number
from .._runtime.messages import listed
from .._sample_qc.api import StoredSampleChecks
from .._store.reading import check_anndata, column, loaded_table, stored_method
from .._store.result import StoredResult
from . import _canvas as canvas
from ._canvas import clustered_order, heat_map
from ._source import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv"  # a new one for each round through the palette
_MAX_LEGEND = 24  # more would not be legible
_MAX_LABELLED = 300  # a figure grows so that this many samples keep their names
_INCHES_PER_SAMPLE = 0.125  # room for its name
_GOLDEN = 0.618034  # its multiples spread points evenly, and in the same way each time


def _side(n: int, least: float) -> float:
    return max(least, 2 + _INCHES_PER_SAMPLE * min(n, _MAX_LABELLED))


def point_area(n: int) -> float:
    """Return the area of each of n points in a scatter plot."""
    return float(np.clip(4000 / n, 3, 40))


def draw_groups(ax: Axes, points: np.ndarray, groups: Groups, area: float, *, with_legend: bool = True) -> None:
    """Draw points with a colour and a symbol for each group, and a legend if the groups are few."""
    handles = []
    for group in range(len(groups.sizes)):
        turn, colour = divmod(group, len(canvas.PALETTE))
        x, y = points[groups.codes == group].T
        handles.append(
            ax.scatter(x, y, area, canvas.PALETTE[colour], marker=_MARKERS[turn % len(_MARKERS)], linewidths=0)
        )
    if with_legend and 0 < len(groups.names) <= _MAX_LEGEND:
        labels, title = [canvas.short_label(name) for name in groups.names], canvas.short_label(groups.title)
        canvas.legend(ax, handles, labels, title=title, **canvas.BESIDE)


def draw_coloured(
    ax: Axes, points: np.ndarray, adata: AnnData, color: str | None, area: float, *, with_legend: bool = True
) -> None:
    """Draw a point for each sample, coloured by the groups or the quantity in a column of ``obs``."""
    labels = None if color is None else column(adata, "obs", color)
    if labels is None or not Trait.of(labels).is_quantity:
        draw_groups(ax, points, Groups.of(adata.obs_names, adata, color), area, with_legend=with_legend)
        return
    dots = ax.scatter(points[:, 0], points[:, 1], area, quantity_values(labels), plotnonfinite=True, linewidths=0)
    dots.set_cmap(dots.get_cmap().with_extremes(bad="#cdcdcd"))
    if with_legend:
        ax.figure.colorbar(dots, ax=ax).set_label(canvas.short_label(color, 40), **canvas.LITERAL)


def draw_rings(ax: Axes, points: np.ndarray, area: float) -> Any:
    """Draw a ring about each of some points of this area."""
    return ax.scatter(points[:, 0], points[:, 1], 2.5 * area, facecolors="none", edgecolors=canvas.INK, linewidths=0.8)


@canvas.plot_docstring
def sample_pca(
    adata: AnnData,
    color: str | None = None,
    *,
    components: tuple[int, int] = (1, 2),
    key: str | None = None,
    qc_key: str = "qc",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the samples on two principal components, and name those that have a problem.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.pca` has run on.
    color
        The column of ``obs`` to colour by.
    components
        The two components, counting from 1.
    key
        The ``key_added`` of the PCA.
    qc_key
        The ``key_added`` of :func:`wrapomics.tl.sample_qc`, whose findings are marked if it has run.
    {ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 200)
    >>> adata.obs["run"] = ["a", "b"] * 10
    >>> wo.tl.pca(adata, n_comps=2)
    >>> ax = wo.pl.sample_pca(adata, "run", show=False)
    """
    check_anndata(adata)
    in_obsm, in_uns = ("X_pca", "pca") if key is None else (key, key)
    if in_obsm not in adata.obsm or "variance_ratio" not in adata.uns.get(in_uns, ()):
        raise ValueError(f"adata.obsm has no PCA under {in_obsm!r}. Run wrapomics.tl.pca first.")
    scores = np.asarray(adata.obsm[in_obsm])
    chosen = [whole_number("components", number, 1) - 1 for number in components]
    if len(chosen) != 2 or max(chosen) >= scores.shape[1]:
        raise ValueError(f"components must be two numbers from 1 to {scores.shape[1]}; got {components!r}.")
    points = scores[:, chosen]
    ax = canvas.axes(ax, (6.5, 4.8))
    area = point_area(adata.n_obs)
    draw_coloured(ax, points, adata, color, area)
    if stored_method(adata, qc_key) == "sample_qc":
        marked = StoredSampleChecks.of(adata, qc_key).has_problem()
        x, y = points[marked].T
        draw_rings(ax, points[marked], area)
        canvas.name_points(ax, x, y, list(adata.obs_names[marked]))
    for axis, at in zip((ax.xaxis, ax.yaxis), chosen, strict=True):
        axis.set_label_text(f"PC{at + 1}, {adata.uns[in_uns]['variance_ratio'][at]:.0%} of the variance")
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


def _mark_samples(ax: Axes, groups: Groups, has_problem: np.ndarray) -> None:
    """Draw lines between the groups along the y axis, and write the names of samples with a problem in red."""
    for edge in groups.edges[1:-1]:
        ax.axhline(edge - 0.5, color=canvas.INK, linewidth=0.6)
    for place, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=False):
        if has_problem[int(place)]:
            label.set(color=canvas.RED, fontweight="bold")


def _name_groups(ax: Axes, groups: Groups) -> None:
    if 0 < len(groups.names) <= _MAX_LEGEND:
        right: Any = ax.secondary_yaxis("right")
        names = [canvas.short_label(name, 16) for name in groups.names]
        right.set_ticks(groups.middles, names, fontsize=9, **canvas.LITERAL)
        right.tick_params(length=0)
        right.spines["right"].set_visible(False)


@canvas.plot_docstring
def sample_correlation(
    adata: AnnData, groupby: str | None = None, *, key: str = "qc", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw the correlations between the samples, after each gene is standardised. Samples with a problem are red.

    Similar samples make red blocks. A mislabelled one is a stripe through its block, and a duplicate a dark dot.
    Of over 4,096 samples it draws about 1,000, among them those with a problem.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on.
    groupby
        Order the samples by this column of ``obs``. The default is the first that was checked, or else to cluster them.
    key
        The ``key_added`` of the checks.
    {ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 200)
    >>> wo.tl.sample_qc(adata)
    >>> ax = wo.pl.sample_correlation(adata, show=False)
    """
    if not (is_shown := StoredSampleChecks.of(adata, key).are_correlated()).all():
        adata = adata[is_shown]
    checks = StoredSampleChecks.of(adata, key)
    groups = Groups.of(adata.obs_names, adata, groupby or checks.first_condition())
    r = checks.correlations()
    order = groups.order if groups.names else clustered_order(r)
    names = adata.obs_names[order]
    side = _side(adata.n_obs, 5)
    ax = canvas.axes(ax, (side + 1.5, side))
    heat_map(ax, pd.DataFrame(r[np.ix_(order, order)], names, names), None, limits=(-1, 1), legend="correlation")
    for edge in groups.edges[1:-1]:
        ax.axvline(edge - 0.5, color=canvas.INK, linewidth=0.6)
    _mark_samples(ax, groups, checks.has_problem()[order])
    _name_groups(ax, groups)
    return canvas.finish(ax, show)


@canvas.plot_docstring
def sample_qc(
    adata: AnnData,
    groupby: str | None = None,
    *,
    key: str = "qc",
    ax: AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw each sample's distribution, gaps, distance from its group, and depth. Samples with a problem are red.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on.
    groupby
        Order the samples by this column of ``obs``. The default is the first that was checked.
    key
        The ``key_added`` of the checks.
    ax
        Up to four axes. Depth is drawn only for counts, and for intensities that were prepared.
    {show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 200)
    >>> wo.tl.sample_qc(adata)
    >>> distributions, gaps, distances = wo.pl.sample_qc(adata, show=False)
    """
    checks = StoredSampleChecks.of(adata, key)
    groups = Groups.of(adata.obs_names, adata, groupby or checks.first_condition())
    bars = checks.measures()
    has_problem = checks.has_problem()[groups.order]
    colours = np.where(has_problem, canvas.RED, canvas.GREY)
    rows = np.arange(adata.n_obs)
    drawn = canvas.panels(ax, 1 + len(bars), (11, _side(adata.n_obs, 3.5)))

    low, lower, median, upper, high = checks.percentiles()[groups.order].T
    drawn[0].hlines(rows, low, high, colours, linewidth=0.8)
    drawn[0].barh(rows, upper - lower, 0.7, lower, color=colours)
    drawn[0].vlines(median, rows - 0.35, rows + 0.35, canvas.INK)
    drawn[0].set_xlabel("log values, 5th to 95th percentile")
    canvas.label_items(drawn[0].yaxis, adata.obs_names[groups.order], canvas.size_in_points(drawn[0])[1])
    for panel, (name, values) in zip(drawn[1:], bars.items(), strict=False):
        panel.barh(rows, values[groups.order], 0.7, color=colours)
        panel.set(xlabel=name, xlim=(0, 1.05 * np.fmax.reduce(values, initial=0) or 1), yticks=[])
    for panel in drawn:
        panel.set_ylim(adata.n_obs - 0.5, -0.5)
        _mark_samples(panel, groups, has_problem)
        canvas.remove_grid_and_spines(panel)
    _name_groups(drawn[-1], groups)
    return canvas.finish(drawn, show)


@canvas.plot_docstring
def sample_labels(
    adata: AnnData, label: str | None = None, *, key: str = "qc", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw how well each sample's markers fit its label, and name the mislabelled ones, and mixtures with their shares.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on.
    label
        One of the columns that it checked. The default is the first with a finding, or else the first.
    key
        The ``key_added`` of that run.
    {ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(12, 500, outliers=0)
    >>> adata.X[:6, :100] += 4
    >>> adata.obs["group"] = list("aaaaabbbbbba")
    >>> wo.tl.sample_qc(adata, "group")
    >>> ax = wo.pl.sample_labels(adata, show=False)
    """
    checks = StoredSampleChecks.of(adata, key)
    names = checks.scored_labels()
    if (label := label or next(iter(names), None)) not in names:
        raise ValueError(f"The labels that could be checked are: {listed(names) or 'none'}.")
    assert label is not None
    groups, scores = Groups.of(adata.obs_names, adata, label), checks.obs(f"swap_score_{label}")
    points = np.column_stack([scores, groups.codes + 0.6 * (np.arange(adata.n_obs) * _GOLDEN % 1 - 0.5)])
    ax = canvas.axes(ax, (7, float(np.clip(1.5 + 0.4 * len(groups.names), 2.8, 12))))
    area, is_suspect = point_area(adata.n_obs), checks.has_finding_in(label)
    draw_groups(ax, points, groups, area, with_legend=False)
    draw_rings(ax, points[is_suspect], area)
    ax.set_xticks([0, 1], ["its own", "another"])
    unchecked = f"; {n_left:,} could not be checked" if (n_left := int(np.isnan(scores).sum())) else ""
    ax.set(xlabel=f"the group that a sample's markers fit{unchecked}", ylim=(len(groups.names) - 0.5, -0.5))
    canvas.label_items(ax.yaxis, groups.names, canvas.size_in_points(ax)[1])
    ax.set_ylabel(canvas.short_label(label, 40), **canvas.LITERAL)
    # Scores are on the log scale, so they need not put mixtures in the order of their shares.
    shares = np.where(checks.has_finding_in(label, "mixture"), checks.mixture_shares(label), np.nan)[is_suspect]
    suspects = zip(adata.obs_names[is_suspect], shares, strict=True)
    texts = [name if np.isnan(share) else f"{name}, {share:.0%}" for name, share in suspects]
    canvas.name_points(ax, points[is_suspect, 0], points[is_suspect, 1], texts)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


class _StoredFactors(StoredResult):
    MAKERS = ("tl.hidden_factors",)


@canvas.plot_docstring
def hidden_factors(
    adata: AnnData,
    color: str | None = None,
    *,
    key: str = "hidden_factors",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the samples on the first two hidden factors, or on the only one, coloured by their hidden groups.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.hidden_factors` has run on.
    color
        A column to colour by instead.
    key
        The ``key_added`` of that run.
    {ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 300, outliers=0)
    >>> adata.X[:8] += np.linspace(-4, 4, 300)
    >>> wo.tl.hidden_factors(adata)
    >>> ax = wo.pl.hidden_factors(adata, show=False)
    """
    stored = _StoredFactors.of(adata, key)
    factors = pd.DataFrame(loaded_table(stored.slot("obsm", ""))) if stored.has("obsm", "") else pd.DataFrame()
    if factors.shape[1] == 0:
        raise ValueError("No hidden factor was found, so there is nothing to draw.")
    is_one = factors.shape[1] == 1
    points = np.column_stack([factors.iloc[:, 0], np.arange(adata.n_obs) if is_one else factors.iloc[:, 1]])
    color = color or (f"{key}_group" if stored.has("obs", "group") else None)
    ax = canvas.axes(ax, (6.5, 4.8))
    draw_coloured(ax, points, adata, color, point_area(adata.n_obs))
    shares = stored.entry["variance_share"]
    titles = [f"hidden factor {at}, {share:.0%} of the variance" for at, share in enumerate(shares, 1)]
    ax.set(xlabel=titles[0], ylabel="samples" if is_one else titles[1])
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
