"""Plots of modules: their traits, their genes, and their preservation in other data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._counts.census import tally
from .._counts.slots import counts_of
from .._matrix import Matrix
from .._modules.preservation import CANNOT_TELL, NOT_PRESERVED, PRESERVED
from .._modules.slots import StoredModules
from .._runtime.checks import whole_number
from .._runtime.messages import listed
from .._runtime.parallel import running
from .._stats import row_quantiles, row_scales
from .._store.reading import gene_names
from . import _canvas as canvas
from ._canvas import correlation_map, heat_map
from ._source import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_MODULES, _MAX_PRESERVED, _MAX_SAMPLES = 40, 60, 2000  # more would not be legible
_Z_LIMIT = 3.0  # colours stop deepening here
_STYLES = {PRESERVED: ("#0072b2", "o"), NOT_PRESERVED: ("#d55e00", "X"), CANNOT_TELL: ("#777777", "s")}


@canvas.plot_docstring
def module_traits(
    adata: AnnData,
    traits: str | Sequence[str] | None = None,
    *,
    subject_key: str | None = None,
    key: str = "modules",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the correlations of the modules with traits, each with its p-value.

    Of more than 40 modules, those with the smallest p-values are shown.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on.
    traits
        Columns of ``obs``. The default is all that wrapomics did not write.
    subject_key
        The column that names each row's donor, to test over those, as in :func:`wrapomics.get.module_traits`.
    key
        The ``key_added`` of that run.
    {ax, show}

    See Also
    --------
    wrapomics.get.module_traits : The same as a table, with q-values.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 200)
    >>> adata.obs["weight"] = adata.X[:, 0]
    >>> wo.tl.modules(adata)
    >>> ax = wo.pl.module_traits(adata, show=False)
    """
    stored = StoredModules.of(adata, key)
    table = stored.traits(traits, subject_key)
    table = table[table["module"].isin(table["module"].unique()[:_MAX_MODULES])]
    sizes = stored.labels().value_counts()
    r, p = (table.pivot(index="module", columns="trait", values=name).sort_index().sort_index(axis=1) for name in "rp")
    r.index = [f"{name} ({sizes[name]:,})" for name in r.index]
    ax = correlation_map(r, ax, p.to_numpy())
    ax.set_ylabel("module (genes)" + (f", {len(r)} of {len(sizes):,}" if len(r) < len(sizes) else ""))
    return canvas.finish(ax, show)


def _robust_z_scores(data: Matrix, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row for each of these genes, in a sample of the rows, and that sample's positions."""
    sample, rows = data.columns(genes).sample(_MAX_SAMPLES, 0)
    values = sample.dense().T.astype(np.float64)
    values[np.isinf(values)] = np.nan
    values -= row_quantiles(values, 0.5)[:, None]
    scales = row_scales(values)
    return values / np.where(scales > 0, scales, np.nanstd(values, axis=1))[:, None], rows


def _z_scores_of_logs(stored: StoredModules, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for the counts of cells, whose median is often 0. They are scaled to one total and logged."""
    depth = [name for name in stored.obs_names("depth") if name in stored.adata.obs.columns] or None
    with running(None, False):
        found = counts_of(stored.adata, stored.params.get("layer"), kind="counts", depth=depth)
    assert found is not None
    (sample, rows), depths = found.counts.matrix.sample(_MAX_SAMPLES, 0), found.counts.depth
    totals = tally(sample, np.ones(len(rows), bool))[0] if depths is None else depths[rows]
    totals = np.where(totals > 0, totals, 1)
    values = np.log1p(sample.columns(genes).dense().T * np.median(totals) / totals)
    return (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-12), rows


def _draw_eigengene(ax: Axes, values: np.ndarray, groups: Groups, codes: np.ndarray) -> None:
    bars = []
    for group in range(max(len(groups.names), 1)):
        colour = canvas.PALETTE[group % len(canvas.PALETTE)] if groups.names else canvas.GREY
        bars.append(ax.bar(np.flatnonzero(codes == group), values[codes == group], 1.0, color=colour))
    if 0 < len(groups.names) <= len(canvas.PALETTE):
        labels = [canvas.short_label(name, 14) for name in groups.names]
        canvas.legend(ax, bars, labels, title=canvas.short_label(groups.title, 14), **canvas.BESIDE)
    ax.set(xlim=(-0.5, len(values) - 0.5), xticks=[], ylabel="eigengene")
    canvas.remove_grid_and_spines(ax)


@canvas.plot_docstring
def module(
    adata: AnnData,
    name: str,
    *,
    groupby: str | None = None,
    n_genes: int = 30,
    key: str = "modules",
    ax: AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw one module: its eigengene, above the robust z-scores of its hub genes. Outliers stay visible.

    Samples are in the order of the eigengene, and genes that run against it come last. Single cells are shown as
    plain z-scores of their normalised logs.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.modules` has run on.
    name
        The module, such as ``"M1"``.
    groupby
        Order and colour the samples by this column of ``obs`` first.
    n_genes
        How many hub genes to show.
    key
        The ``key_added`` of that run.
    ax
        Two axes, for the eigengene and the genes.
    {show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 200)
    >>> wo.tl.modules(adata)
    >>> eigengene, genes = wo.pl.module(adata, "M1", show=False)
    """
    stored = StoredModules.of(adata, key)
    eigengenes, membership = stored.eigengenes(), stored.membership().to_numpy()
    members = np.flatnonzero(stored.labels() == name)
    if len(members) == 0:
        raise ValueError(f"No gene is in a module {name!r}. The modules are: {listed(eigengenes.columns) or 'none'}.")
    hubs = np.sort(members[np.argsort(-abs(membership[members]))[: whole_number("n_genes", n_genes, 1)]])
    z, rows = _z_scores_of_logs(stored, hubs) if stored.of_counts else _robust_z_scores(stored.data(), hubs)

    groups = Groups.of(adata.obs_names, adata, groupby)
    eigengene, codes = eigengenes[name].to_numpy()[rows], groups.codes[rows]
    order, by_membership = np.lexsort((eigengene, codes)), np.argsort(-membership[hubs])
    names = adata.var_names if (found := gene_names(adata)) is None else found
    size = (float(np.clip(3 + 0.11 * len(rows), 7, 18)), float(np.clip(3 + 0.14 * len(hubs), 4, 14)))
    drawn: Any = canvas.panels(ax, 2, size, stacked=True, height_ratios=(1, 4))
    _draw_eigengene(drawn[0], eigengene[order], groups, codes[order])
    drawn[0].set_title(f"{name}: {len(hubs)} of {len(members):,} genes", fontsize=10, **canvas.LITERAL)
    table = pd.DataFrame(z[np.ix_(by_membership, order)], names[hubs[by_membership]], adata.obs_names[rows[order]])
    legend = "z-score of log counts" if stored.of_counts else "robust z-score"
    heat_map(drawn[-1], table, None, limits=(-_Z_LIMIT, _Z_LIMIT), legend=legend)
    return canvas.finish(drawn, show)


@canvas.plot_docstring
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
    table = whole.head(_MAX_PRESERVED).assign(y=np.arange(min(len(whole), _MAX_PRESERVED)))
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
    canvas.legend(ax, list(marks.values()), list(marks), ncols=3, **canvas.ABOVE)
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
