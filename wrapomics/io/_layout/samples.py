"""Leave only samples and variables among a table's values.

A failed sample or a blank is unlike the others too, and must stay. So its values set a column aside only if no sample
could have them, and if it is not named as the samples are.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..._runtime.messages import listed
from .._common.errors import FileContentError
from .._common.frames import normal_name
from .._sheet import SampleSheet
from .quantities import take_one_quantity, take_one_repeated_block
from .table import Table
from .words import PEAK_HEADER, describes_variables, may_be_statistic, statistic_in

_MAX_COMPARED_COLUMNS = 2000  # not tuned
_SAMPLED_ROWS = 300  # not tuned
_MIN_ROWS_TO_COMPARE = 20  # not tuned
_MAX_SUMMED = 60  # columns among which the parts of a sum are sought; not tuned
# These are rules of thumb. The user is told of every column that they set aside.
_UNLIKE_RATIO = 30  # between a column's median and the typical one
_ALIKE = 0.7  # samples correlate at least so, as some variables are high in all. Centred values have nothing in common
_DERIVED_ERROR = 0.002  # relative; it allows for rounding
_CONTROL = re.compile(r"blank|blk|ntc|neg|water|h2o|buffer|empty|mock|qc|pool|control|ctrl|solvent|wash|igg|input")
_SPREAD = re.compile(r"\D*\b(sd|sem|cv|rsd)\b\D*")  # with a number, SD may be a rat of that strain
_SUMMARY_ROW = re.compile(r"(grand |column )?(totals?|sum|mean|average|median|sd|stdev|std dev)( counts?| reads)?")


def _set_aside(table: Table, chosen: Collection[int], warning: str | None) -> None:
    """Turn some columns into annotation, unless none would be left. The warning has a place for their names."""
    if 0 < len(chosen) < len(table.columns):
        if warning:
            table.warnings.append(warning.format(listed((table.columns[at] for at in sorted(chosen)), 10)))
        table.keep_columns(sorted(set(range(len(table.columns))) - set(chosen)), sorted(chosen))


def _compared(values: np.ndarray, samples: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each column has about the size of the ``samples``, and whether it rises and falls with them."""
    frame = pd.DataFrame(np.where(np.isfinite(values), values, np.nan))
    sizes = np.log(frame.where(frame != 0).abs().median().to_numpy())
    ranks = frame.rank(pct=True).fillna(0.5).to_numpy()
    ranks = ranks - ranks.mean(axis=0)
    ranks = ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)
    typical = np.median(ranks[:, samples], axis=1)
    correlations = typical @ ranks / max(np.linalg.norm(typical), 1e-9)
    usual = np.median(correlations[samples])
    is_as_large = abs(sizes - pd.Series(sizes[samples]).median()) < np.log(_UNLIKE_RATIO)
    return is_as_large, (correlations > usual / 2) | (usual < _ALIKE)


def _is_sum_or_mean(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether a column is the sum or the mean of a run of adjacent others."""
    rows = np.flatnonzero(np.isfinite(own) & (own != 0) & np.isfinite(others).all(axis=1))[:_MIN_ROWS_TO_COMPARE]
    if len(rows) < _MIN_ROWS_TO_COMPARE:
        return False
    totals = np.cumsum(np.pad(others[rows] / own[rows, None], ((0, 0), (1, 0))), axis=1)
    starts, stops = np.triu_indices(totals.shape[1], 2)
    runs = np.flatnonzero(
        np.minimum(*(abs((totals[0, stops] - totals[0, starts]) / k - 1) for k in (1, stops - starts))) < 0.1
    )
    sums, lengths = totals[:, stops[runs]] - totals[:, starts[runs]], (stops - starts)[runs]
    return any((np.median(abs(sums / divisor - 1), axis=0) < _DERIVED_ERROR).any() for divisor in (1, lengths))


def _unlike_samples(table: Table, candidates: list[int]) -> list[int]:
    """Return those of the candidates that their names and their values together show to be no samples."""
    stems = [re.sub(r"\d+", "0", name).lower() for name in table.columns]
    counts = Counter(stems)
    is_statistic = list(map(may_be_statistic, table.columns))
    odd = [at for at in candidates if is_statistic[at] or counts[stems[at]] == 1]
    plain = [at for at, each in enumerate(is_statistic) if not each]
    alike = [at for at in plain if counts[stems[at]] > 1]
    samples = alike if len(alike) >= max(2, len(plain) / 2) else plain
    block = table.values[:: max(len(table.values) // _SAMPLED_ROWS, 1)]
    if not odd or len(samples) < 2 or len(block) < _MIN_ROWS_TO_COMPARE:
        return []
    is_as_large, follows = _compared(block, samples)
    is_whole = ((block == block.round()) | np.isnan(block)).all(axis=0)
    are_counts, are_positive = is_whole[samples].mean() > 0.5, not (block[:, samples] < 0).any()
    found = []
    for at in odd:
        own, is_other_type = block[np.isfinite(block[:, at]), at], is_whole[at] != are_counts
        if is_statistic[at]:
            is_unlike = is_other_type or not (is_as_large[at] and follows[at])
        elif _CONTROL.search(table.columns[at].lower()) or len(plain) < 3 or (own != 0).sum() < _MIN_ROWS_TO_COMPARE:
            is_unlike = False
        else:
            is_regular = is_whole[at] and np.ptp(np.diff(own)) == 0 and not (follows[at] and len(plain) < 4)
            is_signed = are_positive and (own < 0).mean() > 0.1
            is_failed = is_whole[at] and (are_counts or (own == 0).mean() > 0.5)
            is_foreign = not (follows[at] or is_failed) and (is_other_type or not is_as_large[at])
            is_unlike = is_regular or is_signed or is_foreign or (are_counts and is_other_type)
        others = [each for each in samples if each != at]
        if is_unlike or (2 < len(others) <= _MAX_SUMMED and _is_sum_or_mean(block[:, at], block[:, others])):
            found.append(at)
    return found if len(table.columns) - len(found) >= 2 else []


def _check_not_results_alone(table: Table) -> None:
    """Raise if the table holds a test's results, and not the values that were tested."""
    headers = [*table.columns, *(name for name, _ in table.row_annotation)]
    if all(describes_variables(name) or may_be_statistic(name) for name in table.columns):
        named = [name for name in headers if statistic_in(name)]
        kinds = set(map(statistic_in, named))
        if "probability" in kinds and len(kinds) > 1:
            raise FileContentError(
                f"It holds statistics, such as {listed(named, 4)}, and no column for each "
                "sample. Use the table that was tested. If some of these are your samples, list them in a sample sheet."
            )


def _unlisted(table: Table, sheet: SampleSheet | None) -> list[int]:
    return list(range(len(table.columns))) if sheet is None else np.flatnonzero(~sheet.lists(table.columns)).tolist()


def set_aside_empty(table: Table, sheet: SampleSheet | None) -> None:
    """Turn the columns without a value into annotation, unless the sheet lists them."""
    first = np.flatnonzero(np.isnan(table.values[0]))
    if empty := set(first[np.isnan(table.values[:, first]).all(axis=0)].tolist()):
        _set_aside(table, empty.intersection(_unlisted(table, sheet)), "Took {} for no sample, as it has no value.")


def keep_samples_of_one_quantity(table: Table, wanted: str | None, sheet: SampleSheet | None) -> None:
    """In a plain table with samples in columns, turn what describes the variables into annotation."""
    by_name = "Took {} for annotation by name. Rename any that is data."
    is_compared = len(table.columns) <= _MAX_COMPARED_COLUMNS
    if is_compared:
        unlisted = _unlisted(table, sheet)
        if len(unlisted) == len(table.columns):
            _check_not_results_alone(table)
        _set_aside(table, [at for at in unlisted if describes_variables(table.columns[at])], by_name)
    take_one_repeated_block(table, wanted)
    if table.quantity is None and (wanted or len(_unlisted(table, sheet)) == len(table.columns)):
        take_one_quantity(table, wanted)
    if is_compared:
        unlisted = _unlisted(table, sheet)
        statistics = [at for at in unlisted if statistic_in(table.columns[at])]
        if statistics or table.row_annotation:
            statistics += [at for at in unlisted if _SPREAD.fullmatch(normal_name(table.columns[at]))]
        _set_aside(table, set(statistics) if len(table.columns) - len(set(statistics)) > 1 else (), by_name)
        warning = "Took {} for annotation, as the values are not those of a sample. A sample sheet can list it as one."
        _set_aside(table, _unlike_samples(table, _unlisted(table, sheet)), warning)
    headers = map(normal_name, [table.id_heading, *(name for name, _ in table.row_annotation)])
    quantity = normal_name(table.quantity or "")
    if "count" not in quantity and (
        any(map(PEAK_HEADER.fullmatch, headers)) or re.search(r"intensit|\barea\b|height", quantity)
    ):
        table.kind = table.kind or "intensities"  # a mass spectrometer's whole numbers are no counts


def keep_listed_samples(table: Table, sheet: SampleSheet) -> None:
    """Let the sheet choose the samples among the columns, and warn if it leaves out one that looks like them.

    If the sheet also has names that the table lacks, such a column may be one of those, mistyped. It then stays, and
    matching the sheet will fail with both names.
    """
    others = _unlisted(table, sheet)
    kept = sorted(set(range(len(table.columns))) - set(others))
    if len(kept) < 2 or not others:
        return
    alike, block = others, table.values[:: max(len(table.values) // _SAMPLED_ROWS, 1)]
    if len(block) >= _MIN_ROWS_TO_COMPARE:
        is_as_large, follows = _compared(block, kept)
        alike = [at for at in others if is_as_large[at] and follows[at]]
    if alike and sheet.has_unmatched(table.columns):
        return
    if alike:
        table.warnings.append(
            f"The sample sheet has no row for {listed((table.columns[at] for at in alike), 10)}, so that was left out "
            "of the samples, though it looks like one. Add a row to keep it."
        )
    table.choices.append(f"The sample sheet chose {len(kept):,} of the {len(table.columns):,} columns of numbers.")
    _set_aside(table, others, None)


def drop_summary_rows(table: Table) -> None:
    """Leave out totals or means below the values, and rows without a name or a value at either end."""
    start, stop = 0, len(table.rows)

    def is_blank(at: int) -> bool:
        return not table.rows[at] and bool(np.isnan(table.values[at]).all())

    while stop > 1 and (is_blank(stop - 1) or _SUMMARY_ROW.fullmatch(normal_name(table.rows[stop - 1]))):
        stop -= 1
    while start < stop - 1 and is_blank(start):
        start += 1
    if summaries := list(filter(None, table.rows[stop:])):
        table.warnings.append(f"Left out {listed(summaries)} at the end, which sums up the other rows.")
    if len(table.rows) - len(summaries) > stop - start:
        table.warnings.append("Left out the first or last rows, which have no name and no value.")
    if stop - start < len(table.rows):
        table.keep_rows(np.arange(start, stop))
