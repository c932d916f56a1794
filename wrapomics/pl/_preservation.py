"""`pl.module_preservation`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._docs import fill_docstring
from .._modules.preservation import CANNOT_TELL, NOT_PRESERVED, PRESERVED
from .._modules.slots import StoredModules
from . import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_MODULES = 60  # what is legible; arbitrary
_STYLES = {PRESERVED: ("#0072b2", "o"), NOT_PRESERVED: ("#d55e00", "X"), CANNOT_TELL: ("#777777", "s")}


@fill_docstring
def module_preservation(
    adata: AnnData, *, key: str = "modules", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw each module's density in the reference, in this data, and among random genes, with the verdict.

    Of more than 60 modules, the largest are shown.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on with ``reference=``.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    See Also
    --------
    wrapomics.get.module_preservation : The same as a table, with the reasons.

    Examples
    --------
    >>> adata = wo.datasets.simulate(120, 200)
    >>> first, second = adata[:60].copy(), adata[60:].copy()
    >>> wo.tl.modules(first)
    >>> wo.tl.modules(second, reference=first)
    >>> ax = wo.pl.module_preservation(second, show=False)
    """
    whole = StoredModules.of(adata, key).preservation()
    if whole.empty:
        raise ValueError("The reference has no module, so there is nothing to draw.")
    table = whole.head(_MAX_MODULES).assign(y=np.arange(min(len(whole), _MAX_MODULES)))
    ax = canvas.axes(ax, (7.5, 1.8 + 0.24 * len(table)))
    ax.hlines(table["y"], table["density"], table["density_reference"], color="#cccccc", zorder=1)
    marks = {
        "in the reference": ax.scatter(table["density_reference"], table["y"], color="white", edgecolors="#333333"),
        "random genes here": ax.scatter(table["density_chance"], table["y"], marker="|", color="#333333"),
    }
    for verdict, rows in table.groupby("verdict"):
        colour, marker = _STYLES[str(verdict)]
        marks[f"here: {verdict}"] = ax.scatter(rows["density"], rows["y"], 45, colour, marker=marker, zorder=3)
    ax.set_yticks(table["y"], [f"{name} ({size:,})" for name, size in table["n_genes"].items()], fontsize=8)
    for y, q, is_kept in zip(table["y"], table["q"], table["hubs_kept"], strict=True):
        text = CANNOT_TELL if np.isnan(q) else f"q = {q:.1g}" + ", hubs kept" * is_kept
        ax.text(1.01, y, text, transform=ax.get_yaxis_transform(), va="center", fontsize=8)
    shown = f", {len(table)} of {len(whole):,}" if len(table) < len(whole) else ""
    ax.set(
        ylim=(len(table) - 0.5, -0.5), xlabel="density: mean correlation of the genes", ylabel=f"module (genes){shown}"
    )
    ax.set_xlim(left=min(ax.get_xlim()[0], 0))
    canvas.legend(ax, list(marks.values()), list(marks), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
