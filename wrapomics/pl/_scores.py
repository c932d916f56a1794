"""`pl.outlier_scores`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._ddc.result import DDCResult
from .._docs import fill_docstring
from .._runtime.messages import counted
from .._types import SampleGroups
from . import _canvas as canvas
from ._source import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED = 6  # what is legible; arbitrary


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
    highest = np.flatnonzero(flagged)[np.argsort(-scores[flagged])][:_MAX_NAMED]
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
