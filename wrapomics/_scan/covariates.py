"""Choose what a scan allows for besides the batches: the condition, the named covariates, and the sex."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._batches.design import BatchDesign
from .._columns import decided, holds_numbers, holds_sex, is_quantity, quantity_values
from .._design.matrix import MIN_RESIDUAL_DF, Design, samples_with_peers
from .._design.regression import Trait
from .._design.study import StudyDesign, as_text
from .._matrix import Matrix
from .._runtime.messages import counted, listed
from .._stats import row_quantiles, row_scales, without_infinities
from .._store.reading import column, read_matrix, sheet_columns
from .._store.writing import record, write

_MIN_GROUP_SIZE = 3  # in a pair, nothing says which of the two is the outlier
_MAX_UNPLACED = 0.25  # of the samples, which lack a value or a large enough group; not tuned
_GROUP_ROWS = 100  # of each group, from which its markers are chosen; a sample, for speed
_MARKERS = 10  # of each group; the sexes have about as many
MIN_INFORMATION = 0.25  # that is left of a comparison; with less, its standard error more than doubles


def with_sex(data: AnnData, design: StudyDesign) -> StudyDesign:
    """Return the design with any column of the sex among its covariates, unless the condition already tells the sex.

    Empty ``covariates`` say that nothing is to be allowed for. A named one is left out if it has another role or a
    single value, and refused if it can explain nothing for another reason.
    """
    columns = {name: column(data, "obs", name) for name in design.covariates or () if name not in design.other_roles}
    named = tuple(name for name, own in columns.items() if own.nunique() != 1)
    for name in named:
        if fault := Trait.of(columns[name]).fault():
            raise ValueError(f"The covariate {name!r} has {fault}, so it can explain nothing. Leave it out.")
    may_add = design.covariates != () and not any(map(holds_sex, columns.values()))
    conditions = (column(data, "obs", name) for name in design.conditions)
    design, groups = replace(design, covariates=named), [as_text(own) for own in conditions if not is_quantity(own)]
    for name in sheet_columns(data) if may_add else ():
        if not isinstance(name, str) or name in design.other_roles or not holds_sex(sex := column(data, "obs", name)):
            continue
        sizes = sex.value_counts().to_numpy()
        are_two = (
            len(sizes) > 1 and sizes[1] >= _MIN_GROUP_SIZE and sizes[:2].sum() >= (1 - _MAX_UNPLACED) * sex.count()
        )
        if are_two and (not groups or sex.groupby(groups).nunique().max() > 1):
            return replace(design, covariates=(*named, name), unasked=(name,))
    return design


def likeliest_groups(known: Matrix, labels: pd.Series, new: Matrix) -> np.ndarray:
    """Return for each new sample the group whose markers are nearest to its own. ``labels`` may have gaps."""
    codes, groups = pd.factorize(labels, sort=True)
    blocks = (known.rows(np.flatnonzero(codes == at)).sample(_GROUP_ROWS, 0)[0] for at in range(len(groups)))
    values = [without_infinities(block.loaded().dense().T.astype(np.float64)) for block in blocks]
    centres = np.array([row_quantiles(own, 0.5) for own in values])
    scales = row_scales(np.hstack([own - centre[:, None] for own, centre in zip(values, centres, strict=True)]))
    scales = scales + np.nanmedian(scales[scales > 0]) if (scales > 0).any() else np.ones(len(scales))
    # Where a whole group lacks a variable, as women do a Y gene's protein, a gap counts as a low value.
    lowest = np.where(np.isnan(centres).any(axis=0), np.nanmin(centres), np.nan)
    centres = np.where(np.isnan(centres), lowest, centres) / scales
    markers = np.unique(np.argsort(-abs(centres - centres.mean(axis=0)), axis=1)[:, :_MARKERS])
    block = without_infinities(new.columns(markers).loaded().dense())
    z = np.where(np.isnan(block), lowest[markers], block) / scales[markers]
    distances = [np.nansum((z - centre[markers]) ** 2, axis=1) for centre in centres]
    return np.asarray(groups, object)[np.argmin(distances, axis=0)]


def _completed(adata: AnnData, own: pd.Series, design: StudyDesign) -> tuple[pd.Series | None, str]:
    """Return a `decided` column in which every sample has peers, or None if too many have none, and a sentence.

    The pools are groups of their own, or have a quantity's median. So has any sample without a value, whereas one
    without a group, or in too small a one, joins the group that it resembles.
    """
    pools = {"QC": design.qc_samples, "calibrator": design.calibrators}
    is_pool = {word: found.is_control & own.isna().to_numpy() for word, found in pools.items() if found}
    is_sample = ~np.any([np.zeros(len(own), bool), *is_pool.values()], axis=0)
    if is_line := holds_numbers(own):
        is_unplaced, reason = ~np.isfinite(quantity_values(own)), "lack it"
    else:
        own = as_text(own)
        for word, rows in is_pool.items():
            own = own.mask(rows, word)
        is_unplaced = ~(own.map(own.value_counts()) >= _MIN_GROUP_SIZE).to_numpy()
        reason = "lack it, or are in too small a group"
    n_unplaced = int((is_unplaced & is_sample).sum())
    if n_unplaced > _MAX_UNPLACED * is_sample.sum():
        return None, f"Flagged values without regard to {own.name!r}, as {n_unplaced:,} samples {reason}."
    step = f"Took {'a trend along' if is_line else 'differences by'} {own.name!r} as expected."
    if is_line:
        own, instead = own.mask(is_unplaced, own[~is_unplaced].quantile(0.5, interpolation="lower")), "its median"
    else:
        own, instead = own.mask(is_unplaced), "the group that each resembles most"
        if is_unplaced.any():
            matrix = read_matrix(adata)
            own[is_unplaced] = likeliest_groups(matrix, own, matrix.rows(np.flatnonzero(is_unplaced)))
        own = own.astype("category")
    if n_unplaced:
        lack = "a value" if is_line else f"a group of {_MIN_GROUP_SIZE}"
        step += f" For {counted(n_unplaced, 'sample')} without {lack}, took {instead}."
    return own, step


def _has_peers(table: pd.DataFrame) -> bool:
    """Return whether a design leaves enough degrees of freedom, and fits no sample exactly."""
    if len(table) - Design.of(table).rank < MIN_RESIDUAL_DF:
        return False
    return bool(samples_with_peers(table, list(table.index))[0].all())


def expected_effects(adata: AnnData, design: StudyDesign) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the covariates of the cohort model, and sentences on them.

    They are the condition's groups and then the covariates, as far as the samples allow. Beside a quantity, each column
    of the condition enters on its own.
    """
    names = list(design.conditions)
    if design.condition is not None and not any(is_quantity(column(adata, "obs", name)) for name in names):
        names = [design.condition]
    columns = {name: column(adata, "obs", name).array for name in (*names, *(design.covariates or ()))}
    table, steps = pd.DataFrame(index=range(adata.n_obs)), []
    for name, given in decided(pd.DataFrame(columns, table.index)).items():
        own, step = _completed(adata, given, design)
        if own is not None and _has_peers(wider := pd.concat([table, own], axis=1)):
            table = wider
        elif own is not None:
            step = f"Flagged values without regard to {name!r}, as too few samples would be left to compare."
        steps.append(step)
    return table.set_axis(adata.obs_names) if table.shape[1] else None, steps


def add_batch_strata(adata: AnnData, design: StudyDesign) -> tuple[str | None, list[str]]:
    """Return the column within whose groups the batches are compared, and a sentence on the covariates left out.

    It crosses the condition with each named covariate that leaves enough of every batch to compare.
    """
    batches, groups, _ = design.columns(adata)
    least = MIN_INFORMATION * BatchDesign.of(batches, groups).information
    chosen, left_out = design, []
    for name in design.named_covariates if least.any() else ():
        wider = replace(chosen, conditions=(*chosen.conditions, name))
        is_complete = column(adata, "obs", name)[batches.notna() & (groups is None or groups.notna())].notna().all()
        if is_complete and (BatchDesign.of(batches, wider.joint_condition(adata)).information >= least).all():
            chosen = wider
        else:
            left_out.append(name)
    if chosen is not design and len(chosen.conditions) > 1:
        strata = {str(chosen.condition): chosen.joint_condition(adata).array}
        write(adata, False, obs=strata, uns={"scan": record({"method": "scan"})})
    step = f"Tested the batches without regard to {listed(left_out)}, for gaps or too few samples to compare."
    return chosen.condition, [step] * bool(left_out)
