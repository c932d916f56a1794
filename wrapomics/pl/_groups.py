"""Pictures of the samples' groups: `pl.sample_labels` and `pl.hidden_factors`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.messages import listed
from .._sample_qc.api import StoredSampleChecks
from .._store.reading import loaded_table, read_record
from . import _canvas as canvas
from ._samples import draw_coloured, draw_groups, draw_rings, point_area
from ._source import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_GOLDEN = 0.618034  # its multiples spread points evenly, and in the same way each time


@fill_docstring
def sample_labels(
    adata: AnnData, label: str | None = None, *, key: str = "qc", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw how well each sample's markers fit its label, and name those that are mislabelled or mixed.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.sample_qc` has run on.
    label
        One of the columns that it checked. The default is the first with a finding, or else the first.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(12, 500, outliers=0)
    >>> adata.X[:6, :100] += 4
    >>> adata.obs["group"] = list("aaaaabbbbbba")
    >>> wo.tl.sample_qc(adata, "group")
    >>> ax = wo.pl.sample_labels(adata, show=False)
    """
    checks = StoredSampleChecks.of(adata, key)
    names = checks.scored_labels()
    if (label := label or next(iter(names), None)) not in names:
        raise ValueError(f"The labels that could be checked are: {listed(names) or 'none'}.")
    assert label is not None
    groups, scores = Groups.of(adata.obs_names, adata, label), checks.obs(f"swap_score_{label}")
    points = np.column_stack([scores, groups.codes + 0.6 * (np.arange(adata.n_obs) * _GOLDEN % 1 - 0.5)])
    ax = canvas.axes(ax, (7, float(np.clip(1.5 + 0.4 * len(groups.names), 2.8, 12))))
    area, is_accused = point_area(adata.n_obs), checks.accused(label)
    draw_groups(ax, points, groups, area, with_legend=False)
    draw_rings(ax, points[is_accused], area)
    ax.set_xticks([0, 1], ["its own", "another"])
    unchecked = f"; {n_left:,} could not be checked" if (n_left := int(np.isnan(scores).sum())) else ""
    ax.set(xlabel=f"the group that a sample's markers fit{unchecked}", ylim=(len(groups.names) - 0.5, -0.5))
    canvas.label_items(ax.yaxis, groups.names, canvas.size_in_points(ax)[1])
    ax.set_ylabel(canvas.short_label(label, 40), **canvas.LITERAL)
    canvas.name_points(ax, points[is_accused, 0], points[is_accused, 1], list(adata.obs_names[is_accused]))
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)


@fill_docstring
def hidden_factors(
    adata: AnnData,
    color: str | None = None,
    *,
    key: str = "hidden_factors",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the samples on the first two hidden factors, or on the only one, coloured by their hidden groups.

    Parameters
    ----------
    adata
        Data that :func:`wrapomics.tl.hidden_factors` has run on.
    color
        A column to colour by instead.
    key
        The ``key_added`` of that run.
    {ax, show}

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(20, 300, outliers=0)
    >>> adata.X[:8] += np.linspace(-4, 4, 300)
    >>> wo.tl.hidden_factors(adata)
    >>> ax = wo.pl.hidden_factors(adata, show=False)
    """
    entry = read_record(adata, key, "wrapomics.tl.hidden_factors")
    factors = pd.DataFrame(loaded_table(adata.obsm[key])) if key in adata.obsm else pd.DataFrame()
    if factors.shape[1] == 0:
        raise ValueError("No hidden factor was found, so there is nothing to draw.")
    is_one = factors.shape[1] == 1
    points = np.column_stack([factors.iloc[:, 0], np.arange(adata.n_obs) if is_one else factors.iloc[:, 1]])
    color = color or (f"{key}_group" if f"{key}_group" in adata.obs.columns else None)
    ax = canvas.axes(ax, (6.5, 4.8))
    draw_coloured(ax, points, adata, color, point_area(adata.n_obs))
    titles = [f"hidden factor {at}, {share:.0%} of the variance" for at, share in enumerate(entry["variance_share"], 1)]
    ax.set(xlabel=titles[0], ylabel="samples" if is_one else titles[1])
    canvas.remove_grid_and_spines(ax)
    return canvas.finish(ax, show)
