"""Plots of the outliers of one gene or sample, and of each sample's score."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from .._ddc.result import DDCResult
from .._flags import stored_pvalues
from .._macropca.api import MacroPCAResult
from .._matrix import Matrix, as_matrix
from .._outliers.result import OutlierResult
from .._runtime.messages import counted, listed
from .._types import SampleGroups
from . import _canvas as canvas
from ._source import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (5.5, 4.2)  # inches
_MAX_NAMED, _MAX_NAMED_SCORES, _MAX_NAMED_ROWS = 10, 6, 12  # points in each kind of plot; more would not be legible
_MAX_PVALUES = 2**24  # that a QQ plot reads; they take 130 MB
_QQ_POINTS = 2000  # in the bulk; the smallest so many p-values are all drawn
_UNITS = {"counts": "count", "intensities": "intensity", "none": "value"}


def _tested(view: FitView, noun: str, name: Hashable) -> pd.DataFrame:
    """Return the results of the tested values of one ``"sample"`` or ``"variable"``, which must be there just once."""
    names, index = (view.samples, view.variables) if noun == "sample" else (view.variables, view.samples)
    places = names.get_indexer_for([name])
    if places[0] < 0:
        raise ValueError(f"The data has no {noun} {name!r}. Its {noun}s start with {listed(names[:3])}.")
    if len(places) > 1:
        raise ValueError(f"{len(places)} {noun}s are called {name!r}. Make the names unique first.")
    at, table = slice(int(places[0]), int(places[0]) + 1), pd.DataFrame(index=index)
    for layer in ("pvalues", "flags", "predicted", "log2_fold_changes"):
        part = view.layer(layer).rows(at) if noun == "sample" else view.layer(layer).columns(at)
        table[layer] = part.dense().ravel().astype(np.float64)
    if not (is_tested := table["pvalues"].to_numpy() > 0).any():
        raise ValueError(f"No value of {name!r} was tested, so there is nothing to draw.")
    return table[is_tested]


def _all_pvalues(matrix: Matrix) -> np.ndarray:
    """Return the p-values of all the samples, or of evenly spaced ones if those are too many."""
    step = -(-matrix.shape[0] * matrix.shape[1] // _MAX_PVALUES)
    pvalues = np.concatenate(list(matrix.rows(np.arange(0, matrix.shape[0], step)).by_rows(stored_pvalues)))
    if not len(pvalues):
        raise ValueError("No value was tested, so there is nothing to draw.")
    return pvalues


def _count_calls(flags: Matrix, _: slice) -> np.ndarray:
    """Return each sample's number of flags, as two rows: lower, and higher."""
    rows, _columns, signs = flags.nonzero_entries()
    return np.array([np.bincount(rows[chosen], minlength=flags.shape[0]) for chosen in (signs < 0, signs > 0)])


def _draw_points(ax: Axes, x: ArrayLike, y: ArrayLike, tested: pd.DataFrame) -> None:
    """Draw tested values coloured by their flags, with a legend, and name the most significant flagged ones."""
    x, y, flags = np.asarray(x), np.asarray(y), tested["flags"].to_numpy()
    area = float(np.clip(3000 / max(len(x), 1), 6, 26))
    styles = {"as predicted": (0, canvas.GREY), "lower": (-1, canvas.BLUE), "higher": (1, canvas.RED)}
    handles, labels = [], []
    for name, (flag, colour) in styles.items():
        chosen = (flags == flag) & np.isfinite(x + y)
        style: dict[str, Any] = {"color": colour, "linewidths": 0, "rasterized": len(x) > 5000, "zorder": 3 + abs(flag)}
        handles.append(ax.scatter(x[chosen], y[chosen], 26 if flag else area, **style))
        labels.append(f"{name} ({int(chosen.sum()):,})")
    spacing = {"columnspacing": 0.6, "handletextpad": 0, "borderaxespad": 0}
    canvas.legend(ax, handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **spacing)
    ax.margins(0.08)
    named = np.flatnonzero(flags)[np.argsort(tested["pvalues"].to_numpy()[flags != 0], kind="stable")][:_MAX_NAMED]
    canvas.name_points(ax, x[named], y[named], tested.index[named])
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


@canvas.plot_docstring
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

    See Also
    --------
    observed_expected : The same samples against their predictions.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.gene_rank(adata, "g3", show=False)
    """
    view = FitView.of_outliers(adata, key)
    tested = _tested(view, "variable", gene)
    assert view.scale is not None
    values = view.scale.from_fold_changes(tested["log2_fold_changes"].to_numpy(), tested["predicted"].median())
    ax = canvas.axes(ax, _SIZE)
    _log_axis(ax, "y", view.scale.kind, values)
    ax.axhline(tested["predicted"].median(), **canvas.DASHED)
    _draw_points(ax, np.argsort(np.argsort(values)) + 1, values, tested)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel=f"rank among {counted(len(tested), 'sample')}", ylabel=f"adjusted {_UNITS[view.scale.kind]}")
    _title(ax, gene)
    return canvas.finish(ax, show)


_like_gene_rank = partial(canvas.plot_docstring, like=gene_rank)


@_like_gene_rank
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
    {adata, gene, key, ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.observed_expected(adata, "g3", show=False)
    """
    view = FitView.of_outliers(adata, key)
    tested = _tested(view, "variable", gene)
    assert view.scale is not None
    predicted = tested["predicted"].to_numpy()
    observed = view.scale.from_fold_changes(tested["log2_fold_changes"].to_numpy(), predicted)
    ax = canvas.axes(ax, _SIZE)
    for axis in "xy":
        _log_axis(ax, axis, view.scale.kind, np.append(predicted, observed))
    ends = [min(predicted.min(), observed.min()), max(predicted.max(), observed.max())]
    ax.plot(ends, ends, **canvas.DASHED)
    _draw_points(ax, predicted, observed, tested)
    unit = _UNITS[view.scale.kind]
    ax.set(xlabel=f"expected {unit}", ylabel=f"observed {unit}")
    _title(ax, gene)
    return canvas.finish(ax, show)


@_like_gene_rank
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
    {adata}
    sample
        The sample's name, or its position if samples have no names.
    {key, ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.volcano(adata, "s3", show=False)
    """
    view = FitView.of_outliers(adata, key)
    tested = _tested(view, "sample", sample)
    assert view.scale is not None
    ax = canvas.axes(ax, _SIZE)
    _draw_points(ax, tested["log2_fold_changes"], -np.log10(tested["pvalues"]), tested)
    change = "observed − expected" if view.scale.kind == "none" else "log2 fold change from expected"
    ax.set(xlabel=change, ylabel="−log10 p")
    _title(ax, sample)
    return canvas.finish(ax, show)


@_like_gene_rank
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
    {adata}
    gene, sample
        Draw only this gene's or this sample's p-values. The default is all, or those of evenly spaced samples if there
        are over 16 million.
    {key, ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.qq(adata, show=False)
    """
    if gene is not None and sample is not None:
        raise ValueError("Give gene or sample, not both: together they name a single p-value.")
    view = FitView.of_outliers(adata, key)
    if gene is None and sample is None:
        pvalues = np.sort(_all_pvalues(view.layer("pvalues")))
    else:
        tested = _tested(view, "sample", sample) if gene is None else _tested(view, "variable", gene)
        pvalues = np.sort(tested["pvalues"])
    n = len(pvalues)
    ranks = np.union1d(np.arange(min(n, _QQ_POINTS)), np.geomspace(1, n, _QQ_POINTS).astype(int) - 1) + 1
    low, expected, high = -np.log10(betaincinv(ranks, n + 1 - ranks, [[0.975], [0.5], [0.025]]))
    ax = canvas.axes(ax, _SIZE)
    ax.fill_between(expected, low, high, color="#e6e6e6", linewidth=0)
    ax.plot(expected, expected, **canvas.DASHED)
    ax.scatter(expected, -np.log10(pvalues[ranks - 1]), 12, color=canvas.PALETTE[0], linewidths=0, zorder=3)
    ax.set(xlabel=f"expected −log10 p, of {counted(n, 'test')}", ylabel="observed −log10 p")
    _title(ax, next((name for name in (gene, sample) if name is not None), "all values"))
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


@_like_gene_rank
def calls_per_sample(
    adata: AnnData | OutlierResult, *, key: str = "outliers", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw each sample's number of flagged values, from the fewest to the most.

    Parameters
    ----------
    {adata, key, ax, show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_obs=30, n_vars=200, shift=6)
    >>> wo.tl.outliers(adata)
    >>> ax = wo.pl.calls_per_sample(adata, show=False)
    """
    view = FitView.of_outliers(adata, key)
    lower, higher = np.hstack(list(view.layer("flags").by_rows(_count_calls)))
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


@canvas.plot_docstring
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

    See Also
    --------
    cellmap : The values behind each score.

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
    line = ax.axhline(view.sample_scores.cutoff, **canvas.DASHED)
    ax.margins(x=0.02, y=0.1)
    if groups.names:
        sizes, middles = groups.sizes, groups.middles
        for start, stop in zip(groups.edges[1:-1:2], groups.edges[2::2], strict=True) if len(sizes) < width / 4 else ():
            ax.axvspan(start - 0.5, stop - 0.5, color="#f0f0f0", linewidth=0, zorder=0)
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
    canvas.legend(ax, [*dots, line], labels, **canvas.ABOVE, ncols=3, markerscale=(26 / area) ** 0.5)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


@canvas.plot_docstring
def outlier_map(result: MacroPCAResult, *, ax: Axes | None = None, show: bool | None = None) -> Axes | None:
    """Draw each row's distance from the principal components against its distance within them.

    A row above the horizontal line is not described by the components. One to the right alone is extreme, but follows
    the pattern.

    Parameters
    ----------
    result
        A result of :func:`wrapomics.macropca`, or of its ``apply``.
    {ax, show}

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
    ax.axvline(score_cutoff, **canvas.DASHED)
    ax.axhline(orthogonal_cutoff, **canvas.DASHED)
    ax.margins(0.08)
    ax.set(xlabel="score distance", ylabel="orthogonal distance", xlim=(0, None), ylim=(0, None))
    excess = np.fmax(x / score_cutoff, y / orthogonal_cutoff)
    named = np.argsort(-excess)[: min(_MAX_NAMED_ROWS, int((is_flagged | is_extreme).sum()))]
    canvas.name_points(ax, x[named], y[named], list(as_matrix(result.flags).axis_labels()[0][named]))
    labels = [f"{name} ({int(which.sum()):,})" for name, (which, _) in kinds.items()]
    canvas.legend(ax, dots, labels, ncols=3, **canvas.ABOVE)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
