"""Draw a table as a heat map, with text in its cells where there is room."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from . import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELL_FONT = 7  # what is legible; arbitrary
_DARK = 0.6  # cells beyond this share of the colour range get white text


def clustered_order(r: np.ndarray) -> np.ndarray:
    """Return an order that puts the correlated items of a correlation matrix side by side."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    if len(r) < 3:
        return np.arange(len(r))
    return np.asarray(leaves_list(linkage(np.clip(1 - np.nan_to_num(r[np.triu_indices(len(r), 1)]), 0, 2), "average")))


def heat_map(
    ax: Axes,
    table: pd.DataFrame,
    texts: np.ndarray | None,
    *,
    limits: tuple[float, float],
    legend: str | None,
) -> None:
    """Colour the cells, in red and blue if the ``limits`` span 0 and else in blue. ``legend`` names the colour bar."""
    from matplotlib import colormaps

    values = table.to_numpy(float)
    colours = colormaps["RdBu_r" if limits[0] < 0 else "Blues"].with_extremes(bad="#cdcdcd")
    image = ax.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], aspect="auto", interpolation="nearest")
    if legend is not None:
        ax.figure.colorbar(image, ax=ax, label=legend, fraction=0.04, shrink=min(1, 250 / canvas.size_in_points(ax)[1]))
    ax.grid(False)
    width, height = canvas.size_in_points(ax)
    canvas.label_items(ax.xaxis, table.columns, width, rotation=90)
    canvas.label_items(ax.yaxis, table.index, height)
    if texts is None:
        return
    ax.figure.canvas.figure.draw_without_rendering()  # so that the layout has settled the size of the cells
    width, height = canvas.size_in_points(ax)
    lines = [text.split("\n") for text in texts.flat]
    needed_width = 0.58 * _CELL_FONT * max(len(line) for text in lines for line in text)
    if width / table.shape[1] >= needed_width and height / len(table) >= 1.3 * _CELL_FONT * max(map(len, lines)):
        for (i, j), text in np.ndenumerate(texts):
            colour = "white" if abs(values[i, j]) > _DARK * limits[1] else canvas.INK
            ax.text(j, i, text, ha="center", va="center", fontsize=_CELL_FONT, color=colour)


def cell_texts(values: np.ndarray, number_format: str) -> np.ndarray:
    """Format every value, and leave gaps empty."""
    return np.array(
        [["" if np.isnan(value) else format(value, number_format) for value in row] for row in values], object
    )


def _pvalue_text(pvalue: float) -> str:
    return f"{pvalue:.2f}" if pvalue >= 0.01 else f"{pvalue:.0e}".replace("e-0", "e-").replace("0e+00", "0")


def correlation_map(table: pd.DataFrame, ax: Axes | None, pvalues: np.ndarray | None = None) -> Axes:
    """Draw correlations, with their p-values if given, on the caller's axes or in a figure that suits their number."""
    rows, columns = table.shape
    texts = cell_texts(table.to_numpy(), ".2f")
    size = (np.clip(3 + 0.3 * columns, 4, 9), np.clip(2 + 0.3 * rows, 3, 8))
    if pvalues is not None:
        for place in zip(*np.nonzero(~np.isnan(pvalues)), strict=True):
            texts[place] += f"\n({_pvalue_text(pvalues[place])})"
        size = (np.clip(3.2 + 0.62 * columns, 4, 30), np.clip(2 + 0.36 * rows, 3, 20))
    ax = canvas.axes(ax, size)
    legend = "correlation" if pvalues is None else "correlation, with its p-value in brackets"
    heat_map(ax, table, texts, limits=(-1, 1), legend=legend)
    return ax
