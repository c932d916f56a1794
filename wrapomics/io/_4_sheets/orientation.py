"""Decide where a plain table has its samples, and which of its columns of numbers they are."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..._runtime.messages import listed, option_text
from ...core._stats.quantiles import row_quantiles
from .._2_layout.plain import normal_name
from .._2_layout.table import Table
from .sheet import SampleSheet

_SAMPLED_ROWS = 300  # a sample; arbitrary
_MIN_ROWS_TO_COMPARE = 20  # arbitrary
_MAX_COMPARED_COLUMNS = 2000  # arbitrary
_MANY_ROWS = 1000  # so many rows, and more than columns, are likelier to be genes than samples
_UNLIKE_RATIO = 30  # between a column's median and the typical one
_SUBJECTS = "patient|subject|participant|donor|individual|animal|mouse|specimen"
_SUBJECT_HEADER = re.compile(rf"({_SUBJECTS})s?( ?(id|name|no|nr|number|code))?")
_SAMPLE_HEADER = re.compile(r"samples? ?(id|name|no|nr|number|code)")
_VARIABLE_ID = re.compile(r"ENS[A-Z]*[GTP]\d{6}|ILMN_|cg\d{8}|\d+_(\w_)?at$|(OTU|ASV)_?\d|FBgn|AT\dG\d{5}|hsa-")
_SAMPLE_ID = re.compile(r"GSM\d|[SED]RR\d|TCGA-|GTEX-")
_SUMMARY_ROW = re.compile(r"(grand |column )?(totals?|sum|mean|average|median)( counts?| reads)?")
# A header that is made of these words alone describes the variables. Samples are not named so.
_ANNOTATION_WORDS = frozenset(
    """aas abundance adj adjusted all and average avg best calc ccs change charge charges combined confidence count
    counts coverage cv da delta detection entrez error exp fdr fold fraction gene group groups ibaq id ids in index
    intensity kda length lengths lod log log2 log10 lfq m mass match max mean median min mol molecular ms mw mz n
    neutral number of p pep peptide peptides pi position ppm precursor prob probability protein proteins psm psms pval
    pvalue q qvalue rank ratio razor retention ri row rt rtmed rtmin rtmax mzmed mzmin mzmax npeaks score sd sec
    sequence
    sequences spectral std sum taxid time top total unique value variance weight z""".split()  # noqa: SIM905
)
_TOO_SHORT_TO_TELL = {"m", "n", "p", "q", "z", "in", "of", "ms", "da", "exp", "all", "top", "min", "max", "sd", "cv"}


def samples_are_in_rows(table: Table, sheet: SampleSheet | None) -> bool:
    """Decide by the sheet if it can, and else by the first header, unless the names or the shape say otherwise."""
    if sheet is not None:
        across = sheet.matches(table.columns)
        if across >= min(len(set(table.columns)), len(sheet.texts[0])):  # so the many rows need not be matched
            return False
        down = sheet.matches(table.rows)
        if across or down:
            return down > across
    heading = normal_name(table.id_heading)
    n_rows, n_columns = table.values.shape
    is_contradicted = (
        len(set(table.rows)) <= n_rows / 2
        or 2 * sum(bool(_VARIABLE_ID.match(name)) for name in table.rows[:100]) > min(n_rows, 100)
        or 2 * sum(bool(_SAMPLE_ID.match(name)) for name in table.columns[:100]) > min(n_columns, 100)
        or any(
            re.fullmatch("label|class|group|factors?|condition", name.lower()) for name, _ in table.column_annotation
        )
    )
    if is_contradicted:
        return False
    if _SUBJECT_HEADER.fullmatch(heading):
        return True
    is_tall = n_rows >= _MANY_ROWS and n_rows > n_columns
    if _SAMPLE_HEADER.fullmatch(heading):
        return not is_tall
    return heading in {"sample", "samples"} and not is_tall and (n_columns > n_rows or bool(table.row_annotation))


def drop_summary_rows(table: Table) -> None:
    """Leave out a total or a mean below the values, and a first row without a name or a value, such as of units."""
    count = 0
    while count < len(table.rows) - 1 and _SUMMARY_ROW.fullmatch(normal_name(table.rows[-1 - count])):
        count += 1
    if count:
        table.warnings.append(f"Left out {listed(table.rows[-count:])} at the end, which sums up the other rows.")
    start = int(len(table.rows) > count + 1 and not table.rows[0] and np.isnan(table.values[0]).all())
    if start:
        table.warnings.append("Left out the row below the header, which has no name and no value.")
    if count or start:
        table.keep_rows(np.arange(start, len(table.rows) - count))


def _set_aside(table: Table, chosen: Sequence[int]) -> None:
    table.keep_columns(sorted(set(range(len(table.columns))) - set(chosen)), chosen)


def set_aside_annotation(table: Table, listed_samples: set[str]) -> None:
    """Turn empty columns, and those headed as annotation, into annotation, unless the sheet lists them."""
    is_empty = np.isnan(table.values[0])
    is_empty[is_empty] = np.isnan(table.values[:, is_empty]).all(axis=0)
    empty, described = [], []
    for at, name in enumerate(table.columns):
        if name in listed_samples:
            continue
        if is_empty[at]:
            empty.append(at)
        elif table.format == "table" and len(table.columns) <= _MAX_COMPARED_COLUMNS:
            words = normal_name(name).split()
            if words and _ANNOTATION_WORDS.issuperset(words) and " ".join(words) not in _TOO_SHORT_TO_TELL:
                described.append(at)
    if len(empty) + len(described) == len(table.columns):
        return
    if empty:
        table.warnings.append(f"Took {listed(table.columns[at] for at in empty)} for no sample, as it has no value.")
    if described:
        names = listed((table.columns[at] for at in described), 10)
        table.warnings.append(f"Took {names} for annotation by name. Rename any that is data.")
    if empty or described:
        _set_aside(table, sorted(empty + described))


def _resemblance(values: np.ndarray, samples: Sequence[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return whether each column has about the size of the ``samples``, and whether it rises and falls with them.

    Returns None if there are too few rows to tell.
    """
    block = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
    if len(block) < _MIN_ROWS_TO_COMPARE or block.shape[1] > _MAX_COMPARED_COLUMNS:
        return None
    block = np.where(np.isfinite(block), block, np.nan)
    with np.errstate(all="ignore"):
        sizes = np.log(row_quantiles(abs(np.where(block != 0, block, np.nan)).T, 0.5))
        is_as_large = abs(sizes - row_quantiles(sizes[None, samples], 0.5)) < np.log(_UNLIKE_RATIO)
        logs = np.arcsinh(block / np.exp(sizes) * 10)
        logs = np.nan_to_num(logs - row_quantiles(logs.T, 0.5))
        typical = np.median(logs[:, samples], axis=1)
        correlations = np.nan_to_num(typical @ logs / np.linalg.norm(logs, axis=0) / np.linalg.norm(typical))
    usual = np.median(correlations[samples])
    return is_as_large, (correlations > usual / 2) | (usual < 0.7)  # centred values have nothing in common


def warn_of_lone_columns(table: Table) -> None:
    """Name the few columns that are unlike all the others, both in size and in their course."""
    n = len(table.columns)
    resemblance = _resemblance(table.values, list(range(n))) if n >= 4 else None
    if resemblance is not None:
        is_as_large, follows = resemblance
        stems = [re.sub(r"\d", "", name) for name in table.columns]
        lone = [
            at
            for at in np.flatnonzero(~is_as_large | ~follows)
            if stems.count(stems[at]) == 1 or not (is_as_large[at] or follows[at])
        ]
        if 0 < len(lone) <= n / 4:
            table.warnings.append(
                f"The values of {listed(table.columns[at] for at in lone)} are unlike those of all other samples. If "
                f"that is no sample, list it in {option_text('annotation')}."
            )


def keep_listed_samples(table: Table, sheet: SampleSheet) -> None:
    """Let the sheet choose the samples among the columns, and warn if it leaves out one that looks like them.

    If the sheet also has names that the table lacks, such a column may be one of those, mistyped. It then stays, and
    matching the sheet will fail with both names.
    """
    is_listed = sheet.lists(table.columns)
    kept, others = np.flatnonzero(is_listed).tolist(), np.flatnonzero(~is_listed).tolist()
    if len(kept) < 2 or not others:
        return
    resemblance = _resemblance(table.values, kept)
    alike = [at for at in others if resemblance is None or (resemblance[0][at] and resemblance[1][at])]
    if alike and sheet.has_unmatched(table.columns):
        return
    if alike:
        table.warnings.append(
            f"The sample sheet has no row for {listed((table.columns[at] for at in alike), 10)}, so that was left out "
            "of the samples, though it looks like one. Add a row to keep it."
        )
    table.choices.append(f"The sample sheet chose {len(kept):,} of the {len(table.columns):,} columns of numbers.")
    _set_aside(table, others)
