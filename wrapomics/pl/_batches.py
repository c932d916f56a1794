"""Plots of a study's design, of its batch effects and drift, and of their correction."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._batches.slots import (
    SIGNIFICANCE_LEVEL,
    StoredAssociations,
    StoredBatchTest,
    design_counts,
    format_pvalue,
    variance_shares,
)
from .._columns import places_in_run
from .._components.pca import pca
from .._design.study import StudyDesign, control_mask, relative_signals
from .._prepare.slots import prepared_kind
from .._runtime.messages import held_warnings, warn
from .._store.reading import check_anndata, column, read_matrix, read_record, stored_method
from . import _canvas as canvas
from ._canvas import heat_map, value_texts
from ._samples import draw_coloured, draw_groups, draw_rings, point_area
from ._source import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray

_MAX_BATCHES = 30  # more would not be legible
_MAX_DOTS = 3000  # more would not be legible


def _colours(batches: pd.DataFrame, signal: str) -> list[str]:
    """Return each batch's colour: red if it stands out after adjustment and this signal is a reason, and else grey."""
    is_red = batches["stands_out"] & (batches[signal] < SIGNIFICANCE_LEVEL)
    return [canvas.RED if red else canvas.GREY for red in is_red]


def _draw_flags(ax: Axes, test: StoredBatchTest, shown: pd.DataFrame) -> None:
    shares = 100 * test.flagged_shares()
    places = shown.index.get_indexer(test.labels())
    rng = np.random.default_rng(0)
    dots = rng.permutation(np.flatnonzero(places >= 0))[:_MAX_DOTS]
    colours = np.array(_colours(shown, "pvalue_flags"))[places[dots]]
    heights = places[dots] + rng.uniform(-0.25, 0.25, len(dots))
    ax.scatter(shares[dots], heights, float(np.clip(2000 / len(dots), 3, 18)), colours, linewidths=0, alpha=0.7)
    rows = np.arange(len(shown))
    own = ax.scatter(100 * shown["flagged_share"], rows, 150, canvas.INK, marker="|")
    others = ax.scatter(100 * shown["flagged_share_others"], rows, 40, canvas.BLUE, marker="x")
    rest = "other batches" + (", same strata" if test.design.conditions else "")
    canvas.legend(ax, [own, others], ["batch mean", rest], loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    ax.set_xlabel("flagged values in each sample, %")
    ax.set_xlim(left=0)
    ax.set_title(f"Flags: {format_pvalue(test.entry['pvalue_flags'])}", fontsize=10)


def _draw_variance(ax: Axes, test: StoredBatchTest, shown: pd.DataFrame) -> None:
    entry = test.entry
    ax.barh(
        np.arange(len(shown)), 100 * shown["variance_share"].fillna(0), 0.6, color=_colours(shown, "pvalue_variance")
    )
    for row in np.flatnonzero(~shown["separable"].to_numpy(bool)):
        ax.text(0, float(row), " not separable", va="center", fontsize=8, color=canvas.INK)
    total = f"\nin all {entry['variance_share']:.1%}, by chance {entry['variance_share_by_chance']:.1%}"
    ax.set_xlabel("share of the variance, %" + (total if entry["separable"] else ""))
    ax.set_xlim(left=0)
    ax.set_title(f"Variance: {format_pvalue(entry['pvalue_variance'])}", fontsize=10)


def _draw_genes(ax: Axes, genes: pd.DataFrame) -> None:
    rows = np.arange(len(genes))
    ax.barh(rows, genes["shift"], 0.7, color=[canvas.RED if shift > 0 else canvas.BLUE for shift in genes["shift"]])
    ax.axvline(0, color=canvas.INK, linewidth=0.8)
    pairs = zip(genes["variable"], genes["batch"], strict=True)
    labels = [f"{canvas.short_label(gene, 18)} in {canvas.short_label(batch, 12)}" for gene, batch in pairs]
    ax.set_yticks(rows, labels, fontsize=8, **canvas.LITERAL)
    ax.set_ylim(max(len(genes), 1) - 0.5, -0.5)
    ax.set_xlabel("shift in that batch, in the data's units")
    ax.set_title("Most affected genes", fontsize=10)


@canvas.plot_docstring
def batch_effects(
    adata: AnnData,
    *,
    n_genes: int = 15,
    key: str = "batch_effects",
    ax: Axes | AxesArray | None = None,
    show: bool | None = None,
) -> Axes | AxesArray | None:
    """Draw both signals of a batch test, and if there is an effect, the genes most affected.

    Batches that stand out are red; none is if most of them differ. Of more than 30 batches, those with the smallest
    p-values are shown.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.batch_effects` has run on.
    n_genes
        How many genes to show, up to 100.
    key
        The ``key_added`` of the test.
    ax
        Up to three axes, for flags, variance and genes.
    {show}

    See Also
    --------
    wrapomics.tl.batch_effects : Run the test.

    Examples
    --------
    >>> adata = wo.datasets.simulate(60, 300)
    >>> adata.obs["run"] = ["old"] * 50 + ["new"] * 10
    >>> wo.tl.batch_effects(adata, "run")
    >>> flags, variance, genes = wo.pl.batch_effects(adata, show=False)
    """
    test = StoredBatchTest.of(adata, key)
    if test.design_has_changed():
        warn("Samples or their labels have changed since the test, whose figures are those of the earlier samples.")
    batches = test.entry["batches"].assign(stands_out=test.standing_out())
    genes = test.entry["genes"].head(n_genes)
    shown = batches.iloc[np.sort(np.argsort(batches["pvalue"].to_numpy(), kind="stable")[:_MAX_BATCHES])]
    drawn = canvas.panels(ax, 3, (11, max(4.2, 1.8 + 0.17 * max(len(shown), len(genes)))))
    names = [f"{canvas.short_label(name, 18)} (n = {size:,})" for name, size in shown["n_samples"].items()]
    for panel, draw in zip(drawn, (_draw_flags, _draw_variance), strict=False):
        draw(panel, test, shown)
        panel.set_yticks(range(len(shown)), names, fontsize=8, **canvas.LITERAL)
        panel.set_ylim(len(shown) - 0.5, -0.5)
    part = f", {len(shown)} of {len(batches):,}" if len(shown) < len(batches) else ""
    drawn[0].set_ylabel(canvas.short_label(test.design.batch, 40) + part, **canvas.LITERAL)
    if len(drawn) > 2 and test.has_effect:
        _draw_genes(drawn[2], genes)
    elif len(drawn) > 2:
        drawn[2].text(0.5, 0.5, "No effect was found,\nso no genes are listed.", ha="center", va="center", fontsize=9)
        drawn[2].set_axis_off()
    for panel in drawn:
        canvas.remove_grid_and_spines(panel)
    if ax is None:
        drawn[0].figure.suptitle(test.summary_sentence(canvas.short_label), fontsize=12, **canvas.LITERAL)
    return canvas.finish(ax if ax is not None else drawn, show)


@canvas.plot_docstring
def batch_design(
    adata: AnnData, batch_key: str, condition: str, *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw how many samples of each biological group are in each batch. Zeros show confounding.

    Parameters
    ----------
    {adata}
    batch_key, condition
        The columns of ``obs`` that name the batches and the groups.
    {ax, show}

    Examples
    --------
    >>> ax = wo.pl.batch_design(wo.datasets.bladder(), "batch", "cancer", show=False)
    """
    check_anndata(adata)
    counts = design_counts(adata, batch_key, condition)
    rows, columns = counts.shape
    ax = canvas.axes(ax, (float(np.clip(2 + 0.5 * columns, 3.5, 12)), float(np.clip(1.8 + 0.3 * rows, 3, 12))))
    heat_map(ax, counts, value_texts(counts.to_numpy(), "d"), limits=(0, counts.to_numpy().max()), legend=None)
    ax.set_xlabel(canvas.short_label(condition, 40), **canvas.LITERAL)
    ax.set_ylabel(canvas.short_label(batch_key, 40), **canvas.LITERAL)
    ax.set_title("Numbers of samples", fontsize=10)
    return canvas.finish(ax, show)


@canvas.plot_docstring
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
    condition = StudyDesign.from_params(stored.params).condition
    within = "" if condition is None else f"\nthe others within {canvas.short_label(condition)}"
    drawn[0].set_xlabel(f"share of the variance, %{within}", **canvas.LITERAL)
    drawn[0].set(xlim=(0, None), ylim=(count - 0.5, -0.5))
    drawn[0].set_title(f"Against the data; red if q < {SIGNIFICANCE_LEVEL}", fontsize=10)
    canvas.remove_grid_and_spines(drawn[0])
    if len(drawn) > 1:
        overlap = stored.entry["overlap"].loc[table.index, table.index]
        texts = value_texts(overlap.to_numpy(), ".2f")
        heat_map(drawn[1], overlap, texts, limits=(0, 1), legend="share of the row that the column explains")
        drawn[1].set_title("Against each other", fontsize=10)
    return canvas.finish(drawn, show)


def _components(adata: AnnData, layer: str | None, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return two principal components of some samples' capped values, as a scan takes them, and their titles."""
    matrix: Any = read_matrix(adata, layer).rows(rows)
    with held_warnings():  # they are about single variables, which the picture does not show
        result = pca(matrix, n_comps=2, transform="huber")
    shares = np.asarray(result.explained_variance_ratio)
    return np.asarray(result.scores), [f"PC{at + 1}, {share:.0%} of the variance" for at, share in enumerate(shares)]


@canvas.plot_docstring
def correction(
    adata: AnnData,
    color: str | None = None,
    *,
    key: str = "corrected",
    ax: AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw the samples' principal components before and after a correction, with the shares of the variance.

    The batches' share is of the variance within the condition's groups. The second picture is optimistic, since the
    correction was fitted to the same samples.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.pp.correct_batches` has written a layer to, or a scan's.
    color
        The column to colour by. The default is the batch.
    key
        The ``key_added`` of that run.
    ax
        Two axes.
    {show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 300)
    >>> adata.obs["run"] = ["a", "b"] * 20
    >>> wo.pp.correct_batches(adata, "run")
    >>> before, after = wo.pl.correction(adata, show=False)
    """
    params = read_record(adata, key, "wrapomics.pp.correct_batches")["params"]
    if stored_method(adata, key) != "correct_batches" or key not in adata.layers or params.get("in_place"):
        raise ValueError(f"adata has no layer {key!r} from pp.correct_batches, so there is no before and after.")
    fitted = StudyDesign.from_params(params)
    conditions = tuple(name for name in fitted.conditions[:1] if name in adata.obs.columns)
    design = StudyDesign(batches=fitted.batches[:1], conditions=conditions)
    if stored_method(adata, "batch_effects") == "batch_effects":
        tested = StoredBatchTest.of(adata, "batch_effects").design
        if tested.batch == design.batch:  # so that the shares are those of the test
            design = replace(tested, conditions=tested.conditions or conditions)
    area = point_area(adata.n_obs)
    after = "after" if params.get("reference") else "after (optimistic)"
    drawn: Any = canvas.panels(ax, 2, (11, 4.8))
    for panel, name, layer in zip(drawn, ("before", after), (params.get("layer"), key), strict=True):
        points, titles = _components(adata, layer, np.arange(adata.n_obs))
        draw_coloured(panel, points, adata, color or design.batch, area, with_legend=layer == key)
        shares = zip((design.batch, design.condition), variance_shares(adata, layer, design), strict=True)
        text = ", ".join(f"{canvas.short_label(own)} {share:.1%}" for own, share in shares if not np.isnan(share))
        panel.set_title(name + (f"\nshares of the variance: {text}" if text else ""), fontsize=10, **canvas.LITERAL)
        panel.set(xlabel=titles[0], ylabel=titles[1])
        canvas.remove_grid_and_spines(panel)
    return canvas.finish(drawn, show)


@canvas.plot_docstring
def drift(
    adata: AnnData,
    order: str,
    batch_key: str | None = None,
    *,
    qc: str | None = None,
    layer: str | None = None,
    ax: AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw the signal and two principal components along the order of a run, with batches, QCs and blanks marked.

    The signal is each sample's median ratio to the typical one, before ``pp.prepare`` aligned them.

    Parameters
    ----------
    adata
        Log values.
    order
        The column with each sample's place or time in the run.
    batch_key
        The column of batches, to colour by.
    qc
        The pooled QC samples, as in :func:`wrapomics.pp.correct_batches`.
    layer
        The layer whose components are drawn, such as ``"corrected"``.
    ax
        Three axes.
    {show}

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 300)
    >>> adata.obs["injection"] = range(40)
    >>> signal, first, second = wo.pl.drift(adata, "injection", show=False)
    """
    measured = read_matrix(adata, "original" if prepared_kind(adata) and "original" in adata.layers else None)
    measured.check_dense_memory(32)
    design = StudyDesign(qc=qc).with_qcs(adata).with_blanks(adata, measured)[0]
    is_qc, is_blank = (control_mask(each, adata.n_obs) for each in (design.qc_samples, design.blank_samples))
    batch = None if batch_key is None else column(adata, "obs", batch_key)
    places, restarts = places_in_run(column(adata, "obs", order), batch)
    signal, rows = relative_signals(measured, is_blank), np.flatnonzero(~is_blank)
    scores, titles = _components(adata, layer, rows)
    groups = Groups.of(adata.obs_names[rows], None, None if batch is None else batch.iloc[rows])
    drawn: Any = canvas.panels(ax, 3, (9, 7), stacked=True)
    area, marks = point_area(adata.n_obs) / 2, dict[str, Any]()
    for at, (panel, y, title) in enumerate(
        zip(drawn, (signal[rows], *scores.T), ("signal, as measured", *titles), strict=True)
    ):
        points = np.column_stack([places[rows], y])
        draw_groups(panel, points, groups, area, with_legend=at == 1)
        marks |= {"pooled QC": draw_rings(panel, points[is_qc[rows]], area)} if is_qc.any() else {}
        panel.set_ylabel(title.removesuffix(" of the variance"))
        canvas.remove_grid_and_spines(panel)
    if is_blank.any():
        marks["blank"] = drawn[0].scatter(places[is_blank], signal[is_blank], 25, "none", "D", edgecolors=canvas.INK)
    if marks:
        canvas.legend(drawn[0], list(marks.values()), list(marks), **canvas.BESIDE)
    for panel in drawn[1:]:
        panel.set_xlim(drawn[0].get_xlim())
    drawn[-1].set_xlabel(canvas.short_label(order, 40) + ", batch after batch" * restarts, **canvas.LITERAL)
    return canvas.finish(drawn, show)
