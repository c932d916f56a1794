"""Plots of the outliers of one gene or sample, and of each sample's score."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from .._ddc.result import DDCResult
from .._docs import fill_docstring
from .._macropca.api import MacroPCAResult
from .._matrix import as_matrix
from .._outliers.result import OutlierResult
from .._runtime.messages import counted
from .._types import SampleGroups
from . import _canvas as canvas
from ._source import FitView, OutlierView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Plots of single genes and samples, for the results of `tl.outliers`.

_SIZE = (5.5, 4.2)  # inches; arbitrary
_MAX_NAMED = 10  # what is legible; arbitrary
_QQ_POINTS = 2000  # in the bulk; the smallest so many p-values are all drawn
_UNITS = {"counts": "count", "intensities": "intensity", "none": "value"}


def _draw_points(ax: Axes, x: ArrayLike, y: ArrayLike, cells: pd.DataFrame) -> None:
    """Draw the cells coloured by their flags, with a legend, and name the most significant flagged ones."""
    x, y, flags = np.asarray(x), np.asarray(y), cells["flags"].to_numpy()
    area = float(np.clip(3000 / max(len(x), 1), 6, 26))
    styles = {"as predicted": (0, canvas.GREY), "lower": (-1, canvas.BLUE), "higher": (1, canvas.RED)}
    handles, labels = [], []
    for name, (flag, colour) in styles.items():
        chosen = (flags == flag) & np.isfinite(x + y)
        style: dict[str, Any] = {"color": colour, "linewidths": 0, "rasterized": len(x) > 5000, "zorder": 3 + abs(flag)}
        handles.append(ax.scatter(x[chosen], y[chosen], 26 if flag else area, **style))
        labels.append(f"{name} ({int(chosen.sum()):,})")
    canvas.legend(
        ax,
        handles,
        labels,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        columnspacing=0.6,
        handletextpad=0,
        borderaxespad=0,
    )
    ax.margins(0.08)
    named = np.flatnonzero(flags)[np.argsort(cells["pvalues"].to_numpy()[flags != 0], kind="stable")][:_MAX_NAMED]
    canvas.name_points(ax, x[named], y[named], cells.index[named])
    canvas.remove_grid_and_spines(ax)


def _title(ax: Axes, name: object) -> None:
    ax.set_title(canvas.short_label(name, 50), loc="left", pad=20, **canvas.LITERAL)


def _log_axis(ax: Axes, axis: str, kind: str, values: np.ndarray) -> None:
    """Put counts and intensities on a log scale, if they span enough. Below 1 it is linear for zeros."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if kind == "none" or values.max() <= 5 * values.min():
        return
    set_scale, ticks = getattr(ax, f"set_{axis}scale"), getattr(ax, f"{axis}axis")
    if (values == 0).any():
        set_scale("symlog", linthresh=1, linscale=0.4)
    else:
        set_scale("log")
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 100 * values.min() else (1,)))
    ticks.set_major_formatter("{x:g}")
    ticks.set_minor_formatter(NullFormatter())


@fill_docstring
def gene_rank(
    adata: AnnData | OutlierResult,
    gene: Hashable,
    *,
    key: str = "outliers",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw one gene's samples in order, with what the samples share taken out, and name the flagged ones.

    Each value is its fold change from the prediction, applied to the gene's median prediction.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers` has run on, or a result of :func:`wrapomics.outliers`.
    gene
        The variable's name, or its position if variables have no names.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    observed_expected : The same samples against their predictions.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.gene_rank(adata, "g3", show=False)
    """
    view = OutlierView.of(adata, key)
    cells = view.of_variable(gene)
    values = view.scale.from_fold_changes(cells["log2_fold_changes"].to_numpy(), cells["predicted"].median())
    ax = canvas.axes(ax, _SIZE)
    _log_axis(ax, "y", view.scale.kind, values)
    ax.axhline(cells["predicted"].median(), color=canvas.INK, linestyle="--", linewidth=0.8)
    _draw_points(ax, np.argsort(np.argsort(values)) + 1, values, cells)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel=f"rank among {counted(len(cells), 'sample')}", ylabel=f"adjusted {_UNITS[view.scale.kind]}")
    _title(ax, gene)
    return canvas.finish(ax, show)


@fill_docstring
def observed_expected(
    adata: AnnData | OutlierResult,
    gene: Hashable,
    *,
    key: str = "outliers",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw one gene's observed values against their predictions, and name the flagged samples.

    Parameters
    ----------
    adata, gene, key
        As for :func:`gene_rank`.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.observed_expected(adata, "g3", show=False)
    """
    view = OutlierView.of(adata, key)
    cells = view.of_variable(gene)
    predicted = cells["predicted"].to_numpy()
    observed = view.scale.from_fold_changes(cells["log2_fold_changes"].to_numpy(), predicted)
    ax = canvas.axes(ax, _SIZE)
    for axis in "xy":
        _log_axis(ax, axis, view.scale.kind, np.append(predicted, observed))
    ends = [min(predicted.min(), observed.min()), max(predicted.max(), observed.max())]
    ax.plot(ends, ends, color=canvas.INK, linestyle="--", linewidth=0.8)
    _draw_points(ax, predicted, observed, cells)
    unit = _UNITS[view.scale.kind]
    ax.set(xlabel=f"expected {unit}", ylabel=f"observed {unit}")
    _title(ax, gene)
    return canvas.finish(ax, show)


@fill_docstring
def volcano(
    adata: AnnData | OutlierResult,
    sample: Hashable,
    *,
    key: str = "outliers",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw one sample's p-values against its fold changes, and name the flagged genes.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers` has run on, or a result of :func:`wrapomics.outliers`.
    sample
        The sample's name, or its position if samples have no names.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.volcano(adata, "s3", show=False)
    """
    view = OutlierView.of(adata, key)
    cells = view.of_sample(sample)
    ax = canvas.axes(ax, _SIZE)
    _draw_points(ax, cells["log2_fold_changes"], -np.log10(cells["pvalues"]), cells)
    change = "observed − expected" if view.scale.kind == "none" else "log2 fold change from expected"
    ax.set(xlabel=change, ylabel="−log10 p")
    _title(ax, sample)
    return canvas.finish(ax, show)


@fill_docstring
def qq(
    adata: AnnData | OutlierResult,
    *,
    gene: Hashable | None = None,
    sample: Hashable | None = None,
    key: str = "outliers",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the p-values against those that chance would give, with a pointwise 95% band.

    The bulk should follow the diagonal, and outliers rise above it at the right.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers` has run on, or a result of :func:`wrapomics.outliers`.
    gene, sample
        Draw only this gene's or this sample's p-values. The default is all, or those of evenly spaced samples if there
        are over 16 million.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.qq(adata, show=False)
    """
    if gene is not None and sample is not None:
        raise ValueError("Give gene or sample, not both: together they name a single p-value.")
    view = OutlierView.of(adata, key)
    if gene is None and sample is None:
        pvalues = np.sort(view.all_pvalues())
    else:
        pvalues = np.sort((view.of_sample(sample) if gene is None else view.of_variable(gene))["pvalues"])
    n = len(pvalues)
    ranks = np.union1d(np.arange(min(n, _QQ_POINTS)), np.geomspace(1, n, _QQ_POINTS).astype(int) - 1) + 1
    low, expected, high = -np.log10(betaincinv(ranks, n + 1 - ranks, [[0.975], [0.5], [0.025]]))
    ax = canvas.axes(ax, _SIZE)
    ax.fill_between(expected, low, high, color="#e6e6e6", linewidth=0)
    ax.plot(expected, expected, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.scatter(expected, -np.log10(pvalues[ranks - 1]), 12, color=canvas.PALETTE[0], linewidths=0, zorder=3)
    ax.set(xlabel=f"expected −log10 p, of {counted(n, 'test')}", ylabel="observed −log10 p")
    _title(ax, next((name for name in (gene, sample) if name is not None), "all values"))
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


@fill_docstring
def calls_per_sample(
    adata: AnnData | OutlierResult, *, key: str = "outliers", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw each sample's number of flagged values, from the fewest to the most.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.outliers` has run on, or a result of :func:`wrapomics.outliers`.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.calls_per_sample(adata, show=False)
    """
    view = OutlierView.of(adata, key)
    lower, higher = view.calls()
    order = np.argsort(lower + higher, kind="stable")
    n = len(order)
    ax = canvas.axes(ax, (float(np.clip(2 + 0.11 * n, 5.5, 13)), 4.2))
    edges = np.arange(n + 1) - 0.5
    bars = [
        ax.stairs(lower[order], edges, fill=True, color=canvas.BLUE),
        ax.stairs((lower + higher)[order], edges, baseline=lower[order], fill=True, color=canvas.RED),
    ]
    width = canvas.size_in_points(ax)[0]
    if width / n > 4:
        ax.vlines(edges, 0, 1, transform=ax.get_xaxis_transform(), color="white", linewidth=1)
    canvas.label_items(ax.xaxis, view.samples[order], width, rotation=90)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * max((lower + higher).max(), 1)), ylabel="flagged values")
    ax.set_xlabel(f"{counted(n, 'sample')}, with a median of {np.median(lower + higher):g}")
    canvas.legend(ax, bars, [f"lower ({lower.sum():,})", f"higher ({higher.sum():,})"], loc="upper left")
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


_MAX_NAMED_SCORES = 6  # what is legible; arbitrary


@fill_docstring
def outlier_scores(
    adata: AnnData | DDCResult,
    *,
    groupby: SampleGroups | None = None,
    key: str = "ddc",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw how much each sample deviates as a whole, with the flagged ones in red.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.fastddc` has run on, or a result of :func:`wrapomics.fastddc`.
    groupby
        Order and label the samples by this column of ``obs``, or by a label for each.
    key
        The ``key_added`` of the fit.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    cellmap : The cells behind each score.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> wo.tl.fastddc(adata)
    >>> ax = wo.pl.outlier_scores(adata, show=False)
    """
    view = FitView.of(adata, key)
    if view.sample_scores is None:
        raise ValueError("Only DDC scores whole samples. Run tl.fastddc, or draw this result with pl.calls_per_sample.")
    groups = view.groups(groupby)
    scores = view.sample_scores.scores[groups.order]
    flagged = view.sample_scores.flagged[groups.order]
    names = view.samples[groups.order]
    n = len(scores)
    ax = canvas.axes(ax, (8, 4))
    width = canvas.size_in_points(ax)[0]
    area = float(np.clip(3000 / n, 3, 26))
    dots = [
        ax.scatter(
            np.flatnonzero(which), scores[which], area, color=colour, linewidths=0, rasterized=n > 5000, zorder=3
        )
        for which, colour in ((~flagged, canvas.GREY), (flagged, canvas.RED))
    ]
    line = ax.axhline(view.sample_scores.cutoff, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.margins(x=0.02, y=0.1)
    if groups.names:
        sizes = np.diff(groups.edges)
        for start, stop in zip(groups.edges[1:-1:2], groups.edges[2::2], strict=True) if len(sizes) < width / 4 else ():
            ax.axvspan(start - 0.5, stop - 0.5, color="#f0f0f0", linewidth=0, zorder=0)
        middles = groups.edges[:-1] + sizes / 2 - 0.5
        texts = [canvas.short_label(name) for name in groups.names]
        level = len(canvas.thin_labels(middles, sizes, 6.5 * max(map(len, texts)) * n / width)) == len(sizes)
        shown = canvas.thin_labels(middles, sizes, 0 if level else 11 * n / width)
        ax.set_xticks(
            middles[shown], [texts[at] for at in shown], rotation=0 if level else 90, fontsize=9, **canvas.LITERAL
        )
    else:
        canvas.label_items(ax.xaxis, names, width, rotation=90)
    highest = np.flatnonzero(flagged)[np.argsort(-scores[flagged])][:_MAX_NAMED_SCORES]
    canvas.name_points(ax, highest, scores[highest], names[highest])
    by = f", by {canvas.short_label(groups.title, 40)}" if groups.title else ""
    ax.set_xlabel(counted(n, "sample") + by, **canvas.LITERAL)
    ax.set_ylabel("outlier score")
    labels = [
        f"not flagged ({int((~flagged).sum()):,})",
        f"flagged ({int(flagged.sum()):,})",
        f"cutoff {view.sample_scores.cutoff:.2f}",
    ]
    canvas.legend(
        ax, [*dots, line], labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, markerscale=(26 / area) ** 0.5
    )
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


_MAX_NAMED_ROWS = 12  # what is legible; arbitrary


@fill_docstring
def outlier_map(result: MacroPCAResult, *, ax: Axes | None = None, show: bool | None = None) -> Axes | None:
    """Draw each row's distance from the principal components against its distance within them.

    A row above the horizontal line is not described by the components. One to the right alone is extreme, but follows
    the pattern.

    Parameters
    ----------
    result
        A result of :func:`wrapomics.macropca`, or of its ``apply``.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> result = wo.macropca(wo.datasets.simulate(60, 20, n_modules=2).to_df(), n_comps=2)
    >>> ax = wo.pl.outlier_map(result, show=False)
    """
    if not isinstance(result, MacroPCAResult):
        raise TypeError(f"Pass a result of wrapomics.macropca; got {type(result).__name__}.")
    x, y, is_flagged = map(np.asarray, (result.score_distances, result.orthogonal_distances, result.row_flags))
    score_cutoff, orthogonal_cutoff = result.cutoffs
    is_extreme = (x > score_cutoff) & ~is_flagged
    kinds = {
        "regular": (~is_flagged & ~is_extreme, canvas.GREY),
        "extreme": (is_extreme, canvas.BLUE),
        "flagged": (is_flagged, canvas.RED),
    }
    ax = canvas.axes(ax, (6.4, 4.8))
    area = float(np.clip(3000 / len(x), 3, 26))
    dots = [ax.scatter(x[which], y[which], area, color=colour, linewidths=0) for which, colour in kinds.values()]
    ax.axvline(score_cutoff, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.axhline(orthogonal_cutoff, color=canvas.INK, linestyle="--", linewidth=0.8)
    ax.margins(0.08)
    ax.set(xlabel="score distance", ylabel="orthogonal distance", xlim=(0, None), ylim=(0, None))
    excess = np.fmax(x / score_cutoff, y / orthogonal_cutoff)
    named = np.argsort(-excess)[: min(_MAX_NAMED_ROWS, int((is_flagged | is_extreme).sum()))]
    canvas.name_points(ax, x[named], y[named], list(as_matrix(result.flags).axis_labels()[0][named]))
    labels = [f"{name} ({int(which.sum()):,})" for name, (which, _) in kinds.items()]
    canvas.legend(ax, dots, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
