"""Pictures of technical effects and their removal: `pl.correction` and `pl.drift`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._batches.slots import variance_shares
from .._components.pca import pca
from .._correction.slots import fitted_roles
from .._design.columns import places_in_run
from .._docs import fill_docstring
from .._prepare.controls import pooled_qcs, recognised_blanks, relative_signals
from .._prepare.slots import prepared_kind
from .._runtime.messages import held_warnings
from .._store.reading import column, read_matrix, read_record, stored_method
from . import _canvas as canvas
from ._samples import draw_coloured, draw_groups, draw_rings, point_area
from ._source import Groups

if TYPE_CHECKING:
    from ._canvas import AxesArray


def _components(adata: AnnData, layer: str | None, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return two principal components of some samples' capped values, as a scan takes them, and their titles."""
    matrix: Any = read_matrix(adata, layer).rows(rows)
    with held_warnings():  # they are about single variables, which the picture does not show
        result = pca(matrix, n_comps=2, transform="huber")
    shares = np.asarray(result.explained_variance_ratio)
    return np.asarray(result.scores), [f"PC{at + 1}, {share:.0%} of the variance" for at, share in enumerate(shares)]


@fill_docstring
def correction(
    adata: AnnData,
    color: str | None = None,
    *,
    key: str = "corrected",
    ax: AxesArray | None = None,
    show: bool | None = None,
) -> AxesArray | None:
    """Draw the samples' principal components before and after a correction, with the shares of the variance.

    The batches' share is of the variance within the condition's groups. The second picture flatters, since the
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

    Returns
    -------
    The axes, unless the figure is shown.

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
    roles = fitted_roles(params)
    batch, condition = (next(iter(names), None) for names in (roles.batches, roles.keep))
    if condition not in adata.obs.columns:
        condition = None
    subject, test = None, adata.uns["batch_effects"]["params"] if stored_method(adata, "batch_effects") else {}
    if batch is not None and test.get("batch_key") == batch:  # so that the shares are those of the test
        condition, subject = test.get("strata_key", condition), test.get("subject_key")
    area = point_area(adata.n_obs)
    after = "after" if params.get("reference") else "after, which flatters"
    drawn: Any = canvas.panels(ax, 2, (11, 4.8))
    for panel, name, layer in zip(drawn, ("before", after), (params.get("layer"), key), strict=True):
        points, titles = _components(adata, layer, np.arange(adata.n_obs))
        draw_coloured(panel, points, adata, color or batch, area, with_legend=layer == key)
        shares = zip((batch, condition), variance_shares(adata, layer, batch, condition, subject), strict=True)
        text = ", ".join(f"{canvas.short_label(own)} {share:.1%}" for own, share in shares if not np.isnan(share))
        panel.set_title(name + (f"\nshares of the variance: {text}" if text else ""), fontsize=10, **canvas.LITERAL)
        panel.set(xlabel=titles[0], ylabel=titles[1])
        canvas.remove_grid_and_spines(panel)
    return canvas.finish(drawn, show)


@fill_docstring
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

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 300)
    >>> adata.obs["injection"] = range(40)
    >>> signal, first, second = wo.pl.drift(adata, "injection", show=False)
    """
    measured = read_matrix(adata, "original" if prepared_kind(adata) and "original" in adata.layers else None)
    measured.check_dense_memory(32)
    qcs, blanks = pooled_qcs(adata, qc), recognised_blanks(adata, measured)[0]
    is_qc, is_blank = (np.zeros(adata.n_obs, bool) if each is None else each.is_control for each in (qcs, blanks))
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
        canvas.legend(drawn[0], list(marks.values()), list(marks), loc="center left", bbox_to_anchor=(1, 0.5))
    for panel in drawn[1:]:
        panel.set_xlim(drawn[0].get_xlim())
    drawn[-1].set_xlabel(canvas.short_label(order, 40) + ", batch after batch" * restarts, **canvas.LITERAL)
    return canvas.finish(drawn, show)
