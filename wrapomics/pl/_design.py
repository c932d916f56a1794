"""Pictures of a study's design: `pl.batch_design` and `pl.associations`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredAssociations, design_counts
from .._docs import fill_docstring
from .._store.reading import check_anndata
from . import _canvas as canvas
from ._heat_map import cell_texts, heat_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray


@fill_docstring
def batch_design(
    adata: AnnData, batch_key: str, strata_key: str, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw how many samples of each biological group are in each batch. Empty cells show confounding.

    Parameters
    ----------
    {adata}
    batch_key, strata_key
        The columns of ``obs`` that name the batches and the groups.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> ax = wo.pl.batch_design(wo.datasets.bladder(), "batch", "cancer", show=False)
    """
    check_anndata(adata)
    counts = design_counts(adata, batch_key, strata_key)
    rows, columns = counts.shape
    ax = canvas.axes(ax, (float(np.clip(2 + 0.5 * columns, 3.5, 12)), float(np.clip(1.8 + 0.3 * rows, 3, 12))))
    heat_map(ax, counts, cell_texts(counts.to_numpy(), "d"), limits=(0, counts.to_numpy().max()), legend=None)
    ax.set_xlabel(canvas.short_label(strata_key, 40), **canvas.LITERAL)
    ax.set_ylabel(canvas.short_label(batch_key, 40), **canvas.LITERAL)
    ax.set_title("Numbers of samples", fontsize=10)
    return canvas.finish(ax, show)


@fill_docstring
def associations(
    adata: AnnData, *, key: str = "associations", ax: AxesArray | None = None, show: bool | None = None
) -> AxesArray | None:
    """Draw how much of the data each column of the sheet explains, and how much of each other column.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.associations` has run on.
    key
        The ``key_added`` of that run.
    ax
        Up to two axes, for the data and for the other columns.
    {show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 200)
    >>> adata.obs["day"] = np.repeat([1, 2, 3, 4], 10)
    >>> adata.obs["week"] = np.repeat(["first", "second"], 20)
    >>> wo.tl.associations(adata)
    >>> data, overlap = wo.pl.associations(adata, show=False)
    """
    stored = StoredAssociations.of(adata, key)
    table = stored.strongest_first()
    count = len(table)
    width = float(np.clip(0.36 * count, 3, 11))
    drawn = canvas.panels(ax, 2, (7.5 + width, float(np.clip(2.2 + 0.25 * count, 3.8, 12))), width_ratios=(3.5, width))
    rows = np.arange(count)
    is_found = (table["qvalue"] < SIGNIFICANCE_LEVEL).to_numpy()
    drawn[0].barh(rows, 100 * table["variance_share"].fillna(0), 0.6, color=np.where(is_found, canvas.RED, canvas.GREY))
    chance = drawn[0].scatter(100 * table["variance_share_by_chance"], rows, 120, canvas.INK, marker="|")
    for row in np.flatnonzero(table["pvalue"].isna()):
        drawn[0].text(0, float(row), " not separable", va="center", fontsize=8)
    canvas.legend(drawn[0], [chance], ["by chance"], loc="lower right")
    canvas.label_items(drawn[0].yaxis, table.index, canvas.size_in_points(drawn[0])[1])
    strata = stored.params.get("strata_key")
    within = "" if strata is None else f"\nthe others within {canvas.short_label(strata)}"
    drawn[0].set_xlabel(f"share of the variance, %{within}", **canvas.LITERAL)
    drawn[0].set(xlim=(0, None), ylim=(count - 0.5, -0.5))
    drawn[0].set_title(f"Against the data; red if q < {SIGNIFICANCE_LEVEL}", fontsize=10)
    canvas.remove_grid_and_spines(drawn[0])
    if len(drawn) > 1:
        overlap = stored.entry["overlap"].loc[table.index, table.index]
        texts = cell_texts(overlap.to_numpy(), ".2f")
        heat_map(drawn[1], overlap, texts, limits=(0, 1), legend="share of the row that the column explains")
        drawn[1].set_title("Against each other", fontsize=10)
    return canvas.finish(drawn, show)
