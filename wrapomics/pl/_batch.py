"""`pl.batch_effects`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._batches.slots import SIGNIFICANCE_LEVEL, StoredBatchTest, format_pvalue
from .._docs import fill_docstring
from .._runtime.messages import warn
from . import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AxesArray

_MAX_BATCHES = 30  # what is legible; arbitrary
_MAX_DOTS = 3000  # what is legible; arbitrary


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
    rest = "other batches" + (", same strata" if "strata_key" in test.entry["params"] else "")
    canvas.legend(ax, [own, others], ["batch mean", rest], loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    ax.set_xlabel("flagged cells in each sample, %")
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


@fill_docstring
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

    Returns
    -------
    The axes, unless the figure is shown.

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
    drawn[0].set_ylabel(canvas.short_label(test.entry["params"]["batch_key"], 40) + part, **canvas.LITERAL)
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
