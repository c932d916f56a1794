"""`pl.cellmap`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._ddc.selection import DEFAULT_FLAGS
from .._docs import fill_docstring
from .._runtime.messages import counted
from .._types import SampleGroups, VariableNames
from . import _canvas as canvas
from . import _colours as colours
from ._flagged_cells import flagged_view
from ._source import FitView, FlaggingResult, Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RULED_FROM = 9  # points a cell, from which lines between cells help more than they hide


def _draw_legend(ax: Axes, view: FitView, columns: np.ndarray, width: float) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    far = f"{colours.DEEPEST * view.cutoff:.0f}"
    swatches = {
        f"far lower (residual ≤ −{far})": colours.MUCH_LOWER,
        "lower": colours.LOWER,
        "as predicted": colours.FINE,
        "higher": colours.HIGHER,
        f"far higher (≥ {far})": colours.MUCH_HIGHER,
        "missing": colours.MISSING,
        **({} if view.analysed[columns].all() else {"set aside": colours.SET_ASIDE}),
    }
    if view.of_cells:  # only high counts are surprising, and none is missing
        swatches = {name: rgb for name, rgb in swatches.items() if "lower" not in name and name != "missing"}
    handles: list[Any] = [
        Patch(facecolor=colours.as_hex(rgb), edgecolor=canvas.GREY, linewidth=0.5) for rgb in swatches.values()
    ]
    labels = list(swatches)
    if view.sample_scores is not None:
        handles.append(Line2D([], [], color=canvas.INK, marker="<", linestyle="", markersize=5))
        labels.append("flagged cell" if view.of_cells else "flagged sample")
    per_line = len(handles) if width > 560 else 4 if width > 300 else 2
    style = {"handlelength": 1.0, "handletextpad": 0.4, "columnspacing": 1.2, "borderaxespad": 0.2}
    canvas.legend(ax, handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=per_line, **style)


def _mark_rows(ax: Axes, flagged: np.ndarray, groups: Groups, height: float) -> None:
    """Mark the flagged samples, and name the groups, to the right of the map."""
    from matplotlib.transforms import offset_copy

    n = len(flagged)
    size = float(np.clip(1.2 * height / n, 4.5, 6))
    edge = offset_copy(ax.get_yaxis_transform(), ax.figure, x=2 + size / 2, units="points")  # type: ignore[arg-type]
    blocks = min(n, int(height / size * 2))
    share = colours.block_average_matrix(groups.order, blocks) @ flagged.astype(float)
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
        sizes = np.diff(groups.edges)
        middles = groups.edges[:-1] + sizes / 2 - 0.5
        if len(sizes) <= height / 4:
            ax.hlines(
                groups.edges[1:-1] - 0.5, 0, 1, transform=ax.get_yaxis_transform(), color=canvas.INK, linewidth=0.9
            )
        shown = canvas.thin_labels(middles, sizes, canvas.LARGEST_FONT * canvas.LINE * n / height)
        side = ax.secondary_yaxis("right")
        side.set_yticks(
            middles[shown],
            [canvas.short_label(groups.names[at]) for at in shown],
            fontsize=canvas.LARGEST_FONT,
            **canvas.LITERAL,
        )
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


@fill_docstring
def cellmap(
    adata: AnnData | FlaggingResult,
    *,
    var_names: VariableNames | None = None,
    n_vars: int = 100,
    groupby: SampleGroups | None = None,
    key: str = DEFAULT_FLAGS,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw which cells are higher (red) or lower (blue) than predicted, with samples in rows.

    Yellow cells are as predicted, and white ones are missing. Colour deepens with the residual.
    Where cells outnumber pixels, colours are averaged in blocks.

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

    Returns
    -------
    The axes, unless the figure is shown.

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
        view, columns, groups = flagged_view(view, var_names, n_vars, groupby)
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

    image = colours.image_of(view, groups.order, columns, shape)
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
