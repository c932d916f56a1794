"""Find the columns of numbers that are no samples, by their headers, their values and their place.

A failed sample or a blank is unlike the others too, and must stay. So values alone set a column aside only if no
sample could have them, and if it is not named as the samples are.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from ..._runtime.messages import listed, option_text
from .._common.errors import FileContentError
from .._layout.plain import normal_name
from .._layout.table import Table
from .._sheet import SampleSheet
from .headers import describes_samples, describes_variables, is_spread_of_group, may_be_statistic, statistic_in
from .profiles import MAX_COMPARED_COLUMNS, Profiles

_MIN_STATISTICS = 2  # of different kinds, for a table to be one of results alone
_MIN_VARIABLES_WITH_TRAITS = 20  # in a narrower table, age and weight may be what was measured
_MIN_LEADING_TEXTS = 3  # arbitrary
_EDGE_COLUMNS = 100  # at either end of the table, where its annotation stands
_CONTROL = re.compile(r"blank|blk|ntc|neg|water|h2o|buffer|empty|mock|qc|pool|control|ctrl|solvent|wash|igg|input")


def _set_aside(table: Table, chosen: Collection[int]) -> None:
    table.keep_columns([at for at in range(len(table.columns)) if at not in chosen], sorted(chosen))


def _stem(name: str) -> str:
    return re.sub(r"\d+", "0", name).lower()


def set_aside_empty(table: Table, listed_samples: Collection[str]) -> None:
    """Turn the columns without a value into annotation, unless the sheet lists them."""
    is_empty = np.isnan(table.values[0])
    is_empty[is_empty] = np.isnan(table.values[:, is_empty]).all(axis=0)
    empty = {at for at in np.flatnonzero(is_empty).tolist() if table.columns[at] not in listed_samples}
    if 0 < len(empty) < len(table.columns):
        names = listed(table.columns[at] for at in sorted(empty))
        table.warnings.append(f"Took {names} for no sample, as it has no value.")
        _set_aside(table, empty)


def _set_aside_by_name(table: Table, chosen: Sequence[int]) -> None:
    if 0 < len(chosen) < len(table.columns):
        table.by_name += [table.columns[at] for at in chosen]
        _set_aside(table, set(chosen))


def set_aside_descriptions(table: Table, listed_samples: Collection[str]) -> None:
    """Turn the columns whose whole header describes the variables, as "Length" does, into annotation."""
    if len(table.columns) <= MAX_COMPARED_COLUMNS:
        headers = enumerate(table.columns)
        _set_aside_by_name(
            table, [at for at, name in headers if name not in listed_samples and describes_variables(name)]
        )


def _count_of_leading_constants(values: np.ndarray) -> int:
    """Return how many of the first columns hold one whole number above 1 throughout, such as a number of taxa."""
    block = values[:, :_EDGE_COLUMNS]
    is_constant = (block == block[0].round()).all(axis=0) & (block[0] > 1)
    return int(is_constant.argmin()) if len(block) > 2 else 0


def set_aside_traits(table: Table) -> None:
    """In a table with samples in rows, turn the columns that describe them, as "Age" does, into annotation."""
    count, apart = len(table.columns), table.outside_the_block()
    if count < _MIN_VARIABLES_WITH_TRAITS:
        return
    first = min(set(range(count)) - apart)
    # Numbers that stand among several columns of text before the values are of the same sort.
    leading = set(range(first)) if first and table.places[first] - first > _MIN_LEADING_TEXTS else set()
    leading |= set(range(first, first + _count_of_leading_constants(table.values[:, first:])))
    edges = sorted({*range(min(count, _EDGE_COLUMNS)), *range(max(count - _EDGE_COLUMNS, 0), count)})
    _set_aside_by_name(table, [at for at in edges if at in leading or describes_samples(table.columns[at])])


def _check_not_results_alone(table: Table, statistics: list[int]) -> None:
    """Raise if the table holds a test's results, and not the values that were tested."""
    others = [name for at, name in enumerate(table.columns) if at not in statistics and not may_be_statistic(name)]
    headers = [*table.columns, *(name for name, _ in table.row_annotation)]
    kinds = set(map(statistic_in, headers)) - {None}
    if not others and "probability" in kinds and len(kinds) >= _MIN_STATISTICS:
        raise FileContentError(
            f"It holds statistics, such as {listed((name for name in headers if statistic_in(name)), 4)}, and no "
            "column for each sample. Use the table that was tested. If some of these are your samples, list them in "
            "a sample sheet."
        )


def _unlike_samples(table: Table, profiles: Profiles, candidates: Sequence[int]) -> list[int]:
    """Return those of the candidates that their values show to be no samples."""
    samples = set(profiles.samples)
    stems = Counter(_stem(table.columns[at]) for at in samples)
    groups = Counter(re.sub(r" ?(rep ?)?\d+$", "", normal_name(table.columns[at])) for at in samples)
    outside = table.outside_the_block()
    found = []
    for at in candidates:
        name = table.columns[at]
        if may_be_statistic(name):
            is_statistic = profiles.differs(at) or profiles.is_impossible(at) or profiles.is_derived(at)
        elif stems[_stem(name)] > (at in samples):
            is_statistic = False
        elif groups[normal_name(name)] > 1 and profiles.differs(at):  # "WT" beside "WT_1" and "WT_2"
            is_statistic = profiles.follows[at] or profiles.is_impossible(at)
        elif _CONTROL.search(normal_name(name)):
            is_statistic = profiles.is_derived(at)
        else:
            is_apart = at in outside and not profiles.follows[at]
            is_statistic = is_apart or profiles.is_impossible(at) or profiles.is_derived(at)
        if is_statistic:
            found.append(at)
    return found


def set_aside_statistics(table: Table, sheet: SampleSheet | None) -> None:
    """Turn fold changes, p-values, means and the like into annotation, unless the sheet lists them."""
    if len(table.columns) > MAX_COMPARED_COLUMNS:
        return

    def unlisted() -> list[int]:
        return (
            list(range(len(table.columns))) if sheet is None else np.flatnonzero(~sheet.lists(table.columns)).tolist()
        )

    statistics = [at for at in unlisted() if statistic_in(table.columns[at])]
    if statistics or table.by_name:
        statistics = sorted({*statistics, *(at for at in unlisted() if is_spread_of_group(table.columns[at]))})
    if len(unlisted()) == len(table.columns):
        _check_not_results_alone(table, statistics)
    if len(table.columns) - len(statistics) >= 2:
        _set_aside_by_name(table, statistics)
    plain = [at for at, name in enumerate(table.columns) if not may_be_statistic(name)]
    if len(plain) < 2 or not (candidates := unlisted()) or (profiles := Profiles.of(table.values, plain)) is None:
        return
    found = _unlike_samples(table, profiles, candidates)
    if found and len(table.columns) - len(found) >= 2:
        table.warnings.append(
            f"Took {listed((table.columns[at] for at in found), 10)} for annotation, as the values are not those of a "
            "sample. To keep such a column, list it in a sample sheet."
        )
        _set_aside(table, set(found))


def warn_of_lone_columns(table: Table) -> None:
    """Name the few columns that are unlike all the others, both in size and in their course."""
    n = len(table.columns)
    if n >= 4 and (profiles := Profiles.about(table.values, list(range(n)))) is not None:
        is_as_large, follows = profiles.is_as_large, profiles.follows
        stems = list(map(_stem, table.columns))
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
    profiles = Profiles.about(table.values, kept)
    alike = [at for at in others if profiles is None or (profiles.is_as_large[at] and profiles.follows[at])]
    if alike and sheet.has_unmatched(table.columns):
        return
    if alike:
        table.warnings.append(
            f"The sample sheet has no row for {listed((table.columns[at] for at in alike), 10)}, so that was left out "
            "of the samples, though it looks like one. Add a row to keep it."
        )
    table.choices.append(f"The sample sheet chose {len(kept):,} of the {len(table.columns):,} columns of numbers.")
    _set_aside(table, set(others))
