"""`pl.outlier_map`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._docs import fill_docstring
from .._macropca.api import MacroPCAResult
from .._matrix import as_matrix
from . import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED = 12  # what is legible; arbitrary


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
    named = np.argsort(-excess)[: min(_MAX_NAMED, int((is_flagged | is_extreme).sum()))]
    canvas.name_points(ax, x[named], y[named], list(as_matrix(result.flags).axis_labels()[0][named]))
    labels = [f"{name} ({int(which.sum()):,})" for name, (which, _) in kinds.items()]
    canvas.legend(ax, dots, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
