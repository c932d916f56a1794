"""What all plots share: axes, showing, colours, heat maps, and labels that stay legible and stay text."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._docs import fill_docstring

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.legend import Legend

    AxesArray: TypeAlias = Sequence[Axes] | NDArray[Any]  # such as `plt.subplots` returns
_Drawn = TypeVar("_Drawn")

RED = "#c7222a"
BLUE = "#2166ac"
GREY = "#8c8c8c"
INK = "#222222"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a7f00", "#555555")
# Matplotlib reads $...$ as a formula, and a gene's name is not one.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SMALLEST_FONT = 6.0
LARGEST_FONT = 9.0
LINE = 1.15  # the height of a line of text, in font sizes
_NAME_FONT = 8.0
_HEAT_MAP_FONT = 7
_DARK = 0.6  # in a heat map, values beyond this share of the colour range get white text
DASHED: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 0.8}
# Places for a legend.
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def plot_docstring(plot: _Drawn, like: object = None) -> _Drawn:
    """Fill in a plot's docstring as `fill_docstring` does, and add after the parameters what every plot returns."""
    returns = r"\g<0>\n\n\1Returns\n\1-------\n\1The axes, unless the figure is shown."
    plot.__doc__ = re.sub(r"(?m)^( *)\{.*show\}(?:\n.+)*$", returns, plot.__doc__ or "")
    return fill_docstring(plot, like)


def _pyplot() -> Any:
    import matplotlib.pyplot as plt

    return plt


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    drawn: Axes = _pyplot().subplots(figsize=size, layout="constrained")[1]
    return drawn


def panels(given: Any, count: int, size: tuple[float, float], *, stacked: bool = False, **layout: Any) -> np.ndarray:
    """Return up to ``count`` of the caller's axes, or that many in a new figure, side by side or ``stacked``."""
    if given is not None:
        return np.ravel(np.array(given, dtype=object))[:count]
    rows, columns = (count, 1) if stacked else (1, count)
    return np.ravel(_pyplot().subplots(rows, columns, figsize=size, layout="constrained", **layout)[1])


def finish(drawn: _Drawn, show: bool | None) -> _Drawn | None:
    """Show the figure, or return its axes, as scanpy does."""
    if show is None:
        show = sys.modules["scanpy"].settings.autoshow if "scanpy" in sys.modules else True
    if not show:
        return drawn
    _pyplot().show()
    return None


def short_label(label: object, longest: int = 24) -> str:
    """Return a label on one line. A long one loses its middle, as names tend to differ at their ends."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Return the current width and height of the axes."""
    box = ax.get_window_extent()
    return box.width * 72 / ax.figure.dpi, box.height * 72 / ax.figure.dpi


def label_items(axis: Axis, labels: Sequence[object], points: float, **style: Any) -> None:
    """Name the items at 0, 1, 2 ... along an axis: all if they fit, and else evenly spaced ones."""
    each = points / len(labels) / LINE
    step = 1 if each >= _SMALLEST_FONT else int(np.ceil(1.6 * LARGEST_FONT / each))
    places = range(0, len(labels), step)
    size = min(each, LARGEST_FONT) if step == 1 else LARGEST_FONT - 1
    axis.set_ticks(places, [short_label(labels[place]) for place in places], fontsize=size, **LITERAL, **style)
    axis.set_tick_params(length=2, pad=2)


def thin_labels(places: np.ndarray, priority: np.ndarray, gap: float) -> np.ndarray:
    """Choose positions in ``places`` to label, by ``priority``, so that no two are within ``gap``."""
    chosen: list[int] = []
    for candidate in np.argsort(-priority, kind="stable"):
        if not chosen or abs(places[chosen] - places[candidate]).min() >= gap:
            chosen.append(int(candidate))
    return np.array(chosen, dtype=int)


def name_points(ax: Axes, x: np.ndarray, y: np.ndarray, names: Sequence[object]) -> None:
    """Write names beside points, in the given order, and leave out any for which no side has room."""
    ax.autoscale_view()
    width, height = size_in_points(ax)
    places = (ax.transData + ax.transAxes.inverted()).transform(np.column_stack([x, y])) * (width, height)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": _NAME_FONT, "va": "center", **LITERAL}
    taken: list[tuple[float, float, float]] = []  # each name's left end, right end and middle height
    for point, (across, up), name in zip(zip(x, y, strict=True), places, map(short_label, names), strict=True):
        length = _NAME_FONT * 0.6 * len(name)
        for side, lift in ((1, 5), (-1, 5), (1, -5), (-1, -5)):
            left = across + 4 if side > 0 else across - 4 - length
            is_free = all(
                left > end or left + length < start or abs(up + lift - level) > _NAME_FONT
                for start, end, level in taken
            )
            if is_free and 0 <= left <= width - length:
                taken.append((left, left + length, up + lift))
                ax.annotate(name, point, (4 * side, lift), ha="left" if side > 0 else "right", zorder=5, **style)
                break


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> Legend:
    """Draw a legend whose labels are taken literally."""
    drawn = ax.legend(
        handles,
        [f"\u200b{label}" if label.startswith("_") else label for label in labels],
        **{"frameon": False, "fontsize": 8, **options},
    )
    for text in (*drawn.get_texts(), drawn.get_title()):
        text.set(**LITERAL)
    return drawn


def remove_grid_and_spines(ax: Axes) -> None:
    """Remove the grid that scanpy's style adds, and the top and right spines."""
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)


def clustered_order(r: np.ndarray) -> np.ndarray:
    """Return an order that puts the correlated items of a correlation matrix side by side."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    if len(r) < 3:
        return np.arange(len(r))
    return np.asarray(leaves_list(linkage(np.clip(1 - np.nan_to_num(r[np.triu_indices(len(r), 1)]), 0, 2), "average")))


def heat_map(
    ax: Axes, table: pd.DataFrame, texts: np.ndarray | None, *, limits: tuple[float, float], legend: str | None
) -> None:
    """Draw a table in red and blue if the ``limits`` span 0, and else in blue, with the ``texts`` if there is room.

    ``legend`` names the colour bar.
    """
    from matplotlib import colormaps

    values = table.to_numpy(float)
    colours = colormaps["RdBu_r" if limits[0] < 0 else "Blues"].with_extremes(bad="#cdcdcd")
    image = ax.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], aspect="auto", interpolation="nearest")
    if legend is not None:
        ax.figure.colorbar(image, ax=ax, label=legend, fraction=0.04, shrink=min(1, 250 / size_in_points(ax)[1]))
    ax.grid(False)
    width, height = size_in_points(ax)
    label_items(ax.xaxis, table.columns, width, rotation=90)
    label_items(ax.yaxis, table.index, height)
    if texts is None:
        return
    ax.figure.canvas.figure.draw_without_rendering()  # so that the layout has settled the size of the tiles
    width, height = size_in_points(ax)
    lines = [text.split("\n") for text in texts.flat]
    needed_width = 0.58 * _HEAT_MAP_FONT * max(len(line) for text in lines for line in text)
    if width / table.shape[1] >= needed_width and height / len(table) >= 1.3 * _HEAT_MAP_FONT * max(map(len, lines)):
        for (i, j), text in np.ndenumerate(texts):
            colour = "white" if abs(values[i, j]) > _DARK * limits[1] else INK
            ax.text(j, i, text, ha="center", va="center", fontsize=_HEAT_MAP_FONT, color=colour)


def value_texts(values: np.ndarray, number_format: str) -> np.ndarray:
    """Format every value, and leave gaps empty."""
    return np.array(
        [["" if np.isnan(value) else format(value, number_format) for value in row] for row in values], object
    )


def _pvalue_text(pvalue: float) -> str:
    return f"{pvalue:.2f}" if pvalue >= 0.01 else f"{pvalue:.0e}".replace("e-0", "e-").replace("0e+00", "0")


def correlation_map(table: pd.DataFrame, ax: Axes | None, pvalues: np.ndarray | None = None) -> Axes:
    """Draw correlations, with their p-values if given, on the caller's axes or in a figure that suits their number."""
    rows, columns = table.shape
    texts = value_texts(table.to_numpy(), ".2f")
    size = (np.clip(3 + 0.3 * columns, 4, 9), np.clip(2 + 0.3 * rows, 3, 8))
    if pvalues is not None:
        for place in zip(*np.nonzero(~np.isnan(pvalues)), strict=True):
            texts[place] += f"\n({_pvalue_text(pvalues[place])})"
        size = (np.clip(3.2 + 0.62 * columns, 4, 30), np.clip(2 + 0.36 * rows, 3, 20))
    ax = axes(ax, size)
    legend = "correlation" if pvalues is None else "correlation, with its p-value in brackets"
    heat_map(ax, table, texts, limits=(-1, 1), legend=legend)
    return ax
