"""The cellmap: its colours, the samples and variables that it shows, and its labels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._matrix import Matrix
from .._runtime.checks import whole_number
from .._runtime.messages import counted
from .._types import SampleGroups, VariableNames
from . import _canvas as canvas
from ._canvas import clustered_order
from ._source import FitView, FlaggingResult, Groups, SampleScores, positions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FINE = (255, 240, 130)
_MISSING = (255, 255, 255)
_SET_ASIDE = (205, 205, 205)
HIGHER = (250, 125, 80)
MUCH_HIGHER = (165, 0, 25)
LOWER = (115, 165, 235)
MUCH_LOWER = (15, 40, 140)
DEEPEST = 4  # colours stop deepening at this many times the cutoff
_RULED_FROM = 9  # points for each value, from which lines between the values help more than they hide
# For single cells:
_MOST_CELLS = 400  # about as many as a figure has rows of pixels
_FEWEST_CELLS = 20  # those that score highest are shown even if they are not flagged
_MOST_GENES = 60  # whose names can be read
_CLUSTER_NAMES = ("cell_type", "celltype", "leiden", "louvain", "seurat_clusters", "cluster", "clusters")


def as_hex(rgb: tuple[int, int, int]) -> str:
    """Return a colour in the form ``#rrggbb``."""
    return "#" + bytes(rgb).hex()


def _value_colours(residuals: np.ndarray, flags: np.ndarray, analysed: np.ndarray, cutoff: float) -> np.ndarray:
    """Return each value's red, green and blue, from 0 to 255, along a new last axis."""
    rgb = np.empty((*residuals.shape, 3), np.float32)
    rgb[:] = FINE
    for sign, pale, deep in ((1, HIGHER, MUCH_HIGHER), (-1, LOWER, MUCH_LOWER)):
        depth = np.log(np.clip(abs(residuals[flags == sign]) / cutoff, 1, DEEPEST)) / np.log(DEEPEST)
        rgb[flags == sign] = pale + depth[:, None] * np.subtract(deep, pale)
    rgb[np.isnan(residuals)] = _MISSING
    rgb[:, ~analysed] = _SET_ASIDE
    return rgb


def _block_averages(order: np.ndarray, blocks: int) -> sparse.csc_array:
    """Return the sparse matrix that averages items, laid out in this ``order``, in so many blocks."""
    block = np.arange(len(order)) * blocks // len(order)
    return sparse.csc_array((1 / np.bincount(block)[block], (block, order)), shape=(blocks, len(order)))


def _part_image(
    residuals: Matrix,
    span: slice,
    flags: Matrix,
    *,
    down: sparse.csc_array,
    across: sparse.csc_array,
    analysed: np.ndarray,
    cutoff: float,
) -> np.ndarray:
    rgb = _value_colours(residuals.dense(), flags.dense(), analysed, cutoff)
    return np.stack([down[:, span] @ rgb[..., channel] @ across.T for channel in range(3)], axis=-1)


def _image(view: FitView, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the cellmap as an RGB image of this ``shape``, from 0 to 1. Only the shown variables are read."""
    ascending, order = np.unique(columns, return_inverse=True)
    down = _block_averages(rows, shape[0])
    across = _block_averages(order, shape[1])
    draw = partial(_part_image, down=down, across=across, analysed=view.analysed[ascending], cutoff=view.cutoff)
    residuals, flags = (view.layer(name).columns(ascending) for name in ("residuals", "flags"))
    return np.clip(residuals.sum_rows(draw, "Drawing", beside=[flags]) / 255, 0, 1)


def _clusters(view: FitView, groupby: SampleGroups | None) -> pd.Series | None:
    """Return each cell's group. The default is the first column of ``obs`` that has a usual name for clusters."""
    if groupby is None and view.adata is not None:
        groupby = next((name for name in _CLUSTER_NAMES if name in view.adata.obs.columns), None)
    if groupby is None:
        return None
    groups = view.groups(groupby)
    return pd.Series(pd.Categorical.from_codes(groups.codes, list(map(str, groups.names))), name=groups.title)


def _flagged_cells(
    view: FitView, var_names: VariableNames | None, n_vars: int, groupby: SampleGroups | None
) -> tuple[FitView, np.ndarray, Groups]:
    """Return the view of the single cells to show, their genes, and the cells' order.

    Genes that are flagged in the same cells lie side by side, and cells are ordered by group and strongest gene.
    """
    assert view.sample_scores is not None
    scores, is_flagged, cutoff = view.sample_scores
    count = int(np.clip(is_flagged.sum(), _FEWEST_CELLS, _MOST_CELLS))
    cells = np.sort(np.argsort(-np.nan_to_num(scores, nan=-np.inf), kind="stable")[:count])
    layers = {name: view.layer(name).rows(cells).loaded() for name in ("residuals", "flags")}
    excess = np.square(np.maximum(np.nan_to_num(layers["residuals"].dense()) - view.cutoff, 0))
    if var_names is None:
        totals = excess.sum(axis=0)
        most = min(whole_number("n_vars", n_vars, 1), _MOST_GENES, max(np.count_nonzero(totals), 1))
        genes = np.argsort(-totals, kind="stable")[:most]
        units = np.sqrt(excess[:, genes] / np.maximum(totals[genes], 1e-12))
        genes = genes[clustered_order(units.T @ units)]
    else:
        genes = positions_of(view.variables, var_names, "var_names")
    clusters = _clusters(view, groupby)
    groups = Groups.of(view.samples[cells], None, None if clusters is None else clusters.array[cells])
    order = np.lexsort((excess[:, genes].argmax(axis=1), groups.codes))
    shown_scores = SampleScores(scores[cells], is_flagged[cells], cutoff)
    shown = replace(view, layer=layers.__getitem__, samples=view.samples[cells], sample_scores=shown_scores)
    return shown, genes, groups._replace(order=order, title="" if clusters is None else str(clusters.name))


def _draw_legend(ax: Axes, view: FitView, columns: np.ndarray, width: float) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    far = f"{DEEPEST * view.cutoff:.0f}"
    swatches = {
        f"far lower (residual ≤ −{far})": MUCH_LOWER,
        "lower": LOWER,
        "as predicted": FINE,
        "higher": HIGHER,
        f"far higher (≥ {far})": MUCH_HIGHER,
        "missing": _MISSING,
        **({} if view.analysed[columns].all() else {"set aside": _SET_ASIDE}),
    }
    if view.of_cells:  # only high counts are surprising, and none is missing
        swatches = {name: rgb for name, rgb in swatches.items() if "lower" not in name and name != "missing"}
    handles: list[Any] = [
        Patch(facecolor=as_hex(rgb), edgecolor=canvas.GREY, linewidth=0.5) for rgb in swatches.values()
    ]
    labels = list(swatches)
    if view.sample_scores is not None:
        handles.append(Line2D([], [], color=canvas.INK, marker="<", linestyle="", markersize=5))
        labels.append("flagged cell" if view.of_cells else "flagged sample")
    per_line = len(handles) if width > 560 else 4 if width > 300 else 2
    style = {"handlelength": 1.0, "handletextpad": 0.4, "columnspacing": 1.2, "borderaxespad": 0.2}
    canvas.legend(ax, handles, labels, ncols=per_line, **canvas.ABOVE, **style)


def _mark_rows(ax: Axes, flagged: np.ndarray, groups: Groups, height: float) -> None:
    """Mark the flagged samples, and name the groups, to the right of the map."""
    from matplotlib.transforms import offset_copy

    n = len(flagged)
    size = float(np.clip(1.2 * height / n, 4.5, 6))
    edge = offset_copy(ax.get_yaxis_transform(), ax.figure, x=2 + size / 2, units="points")  # type: ignore[arg-type]
    blocks = min(n, int(height / size * 2))
    share = _block_averages(groups.order, blocks) @ flagged.astype(float)
    marked = np.flatnonzero(share)
    if len(marked):
        style: dict[str, Any] = {"marker": "<", "color": canvas.INK, "linewidths": 0, "clip_on": False}
        alpha = np.clip(share[marked], 0.12, 1)
        ax.scatter(
            np.ones(len(marked)), (marked + 0.5) * n / blocks - 0.5, size**2, alpha=alpha, transform=edge, **style
        )
        if not groups.names:  # a layout leaves room for text, but not for markers
            ax.annotate(" ", (1, 0.5), (2 + size, 0), xycoords="axes fraction", textcoords="offset points")
    if groups.names:
        sizes, middles = groups.sizes, groups.middles
        if len(sizes) <= height / 4:
            ax.hlines(
                groups.edges[1:-1] - 0.5, 0, 1, transform=ax.get_yaxis_transform(), color=canvas.INK, linewidth=0.9
            )
        shown = canvas.thin_labels(middles, sizes, canvas.LARGEST_FONT * canvas.LINE * n / height)
        side, names = ax.secondary_yaxis("right"), [canvas.short_label(groups.names[at]) for at in shown]
        side.set_yticks(middles[shown], names, fontsize=canvas.LARGEST_FONT, **canvas.LITERAL)
        side.tick_params(length=0, pad=12)
        side.set_ylabel(canvas.short_label(groups.title, 40), **canvas.LITERAL)


def _block_note(items: int, blocks: int) -> str:
    each = items / blocks
    return "" if each == 1 else f", averaged in blocks of about {round(each, 1) if each < 10 else round(each):,}"


def _label_axes(ax: Axes, view: FitView, blocks: tuple[int, int], shown: tuple[int, int], *, is_chosen: bool) -> None:
    n, d = shown
    reason = " that stand out most in them" if view.of_cells else " with the most flags"
    selection = f"{reason}, of {len(view.variables):,}" if is_chosen and d < len(view.variables) else ""
    ax.set_xlabel(counted(d, "gene" if view.of_cells else "variable") + selection + _block_note(d, blocks[1]))
    rows = f"the top {n:,} of {counted(len(view.samples), 'cell')}" if view.of_cells else counted(n, "sample")
    flagged = "" if view.sample_scores is None else f", {int(view.sample_scores.flagged.sum()):,} flagged"
    ax.set_ylabel(rows + flagged + _block_note(n, blocks[0]))


@canvas.plot_docstring
def cellmap(
    adata: AnnData | FlaggingResult,
    *,
    var_names: VariableNames | None = None,
    n_vars: int = 100,
    groupby: SampleGroups | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw which values are higher (red) or lower (blue) than predicted, with samples in rows.

    Yellow values are as predicted, and white ones are missing. Colour deepens with the residual.
    Where values outnumber pixels, colours are averaged in blocks.

    Of single cells it shows the flagged ones, or the 20 to 400 that score highest, and up to 60 genes that stand out in
    them. Genes that come together lie side by side. Cells are grouped by ``cell_type``, ``leiden`` or the like.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.fastddc` or :func:`wrapomics.tl.outliers` has run on, or a result of
        :func:`wrapomics.fastddc` or :func:`wrapomics.outliers`.
    var_names
        The variables to show, in order: names, or a Boolean mask.
    n_vars
        Without ``var_names``, show this many variables, those with the most flags.
    groupby
        Order and label the samples by this column of ``obs``, or by a label for each.
    key
        The ``key_added`` of the fit. The default also finds ``"outliers"``, if DDC has not run or has only scored the
        samples of a scan.
    {ax, show}

    See Also
    --------
    outlier_scores : One score for each sample.
    wrapomics.get.flagged_cells : The flags as a table.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=200)
    >>> wo.tl.fastddc(adata)
    >>> ax = wo.pl.cellmap(adata, n_vars=30, show=False)
    """
    whole = view = FitView.of(adata, key)
    if view.of_cells:
        view, columns, groups = _flagged_cells(view, var_names, n_vars, groupby)
    else:
        columns, groups = view.choose_variables(var_names, n_vars), view.groups(groupby)
    n = len(groups.order)
    d = len(columns)
    own = ax is None
    ax = canvas.axes(ax, (float(np.clip(3 + 0.25 * d, 6.5, 12)), float(np.clip(2 + 0.2 * n, 3.5, 8.5))))
    # A figure of ours is laid out when it is drawn; its labels will take about this much.
    width, height = (
        np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi - (150, 120) if own else canvas.size_in_points(ax)
    )
    pixels = ax.figure.dpi / 72 * (0.8 if own else 1)
    shape = (min(n, max(int(height * pixels), 1)), min(d, max(int(width * pixels), 1)))

    image = _image(view, groups.order, columns, shape)
    ax.imshow(image, aspect="auto", interpolation="nearest", extent=(-0.5, d - 0.5, n - 0.5, -0.5))
    ax.set_autoscale_on(False)
    ax.grid(False)
    if min(width / d, height / n) >= _RULED_FROM:
        ax.hlines(np.arange(1, n) - 0.5, -0.5, d - 0.5, color="#00000018", linewidth=0.5)
        ax.vlines(np.arange(1, d) - 0.5, -0.5, n - 0.5, color="#00000018", linewidth=0.5)
    canvas.label_items(ax.xaxis, view.variables[columns], width, rotation=90)
    canvas.label_items(ax.yaxis, view.samples[groups.order], height)
    _label_axes(ax, whole, shape, (n, d), is_chosen=var_names is None)
    flagged = np.zeros(n, bool) if view.sample_scores is None else view.sample_scores.flagged
    _mark_rows(ax, flagged, groups, height)
    _draw_legend(ax, view, columns, width)
    return canvas.finish(ax, show)
