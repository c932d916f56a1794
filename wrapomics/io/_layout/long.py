"""Recognise a long table, which has a row for each value, and find the columns that name its samples and variables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._runtime.messages import listed
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .columns import Columns, Layout
from .words import (
    DESIGN_HEADER,
    PLACE_HEADER,
    SAMPLE_HEADER,
    SUBJECT_HEADER,
    TECHNICAL_REPEAT_HEADER,
    TRAIT_HEADER,
    VARIABLE_HEADER,
    look_of,
)

_MAX_COLUMNS = 100  # a wider table is a matrix, whatever repeats in it
_MAX_OTHER_MEASURES = 8  # columns of numbers beside the values, of which the header says nothing
_MAX_TECHNICAL_REPEATS = 4  # wells or injections; more rows under one name are likely to be several samples
_MIN_FILLED = 0.3  # the share of the variables that a sample has, if its column has no telling header
_AS_FULL = 0.7  # the share of the usual number of variables that the parts of a split sample must have
_MOSTLY = 0.9  # not tuned
_MAX_CODED_LEVELS = 12  # of a column of numbers that may be a factor of the design
_LONG_VARIABLE = re.compile(
    rf"{VARIABLE_HEADER.pattern}|(lab ?|lb|vs)?(assay|param(eter)?|test|variable|var|measure(ment)?|trait|antigen|"
    r"antibody|key|loinc|lab|component|chemical|element|metric|molecule|biochemical|amplicon)s?"
    r" ?(id|name|code|cd|set|type)?"
)
_LONG_SAMPLE = re.compile(
    rf"samples?|{SAMPLE_HEADER.pattern}|{SUBJECT_HEADER.pattern}|(.* )?(sample|subject|patient)( ?(id|name))?|run|id"
)
_BATCH = re.compile(r"(batch|plate)( ?(id|no|number))?")
_CYCLES = r"\b(c ?[tqpт]|crt)\b"
# The headers of the values, best first. A header that also matches `_NO_VALUE` says something about them.
_VALUES = (
    rf"(raw )?{_CYCLES}( ?(values?|\d))?|c[tq]\d|c[tq]values?",
    rf"(mean |avg |average )?{_CYCLES}( (mean|avg|average))?",
    r"(?!.*(mean|average)).*(\b(values?|results?|aval|..stresn|valuenum|measurement)\b).*",
    r"(?!exp(ected)? ).*\bconc(entrations?)?\b.*|.*\b[munp]g ml",
    r".*\b(counts?|reads|intensity|abundance|area|npx|expr|expression|m?fi|signal|levels?|amount|quantity)\b.*|.*quant",
    rf".*(\b(tpm|[fr]pkm|cpm|rq|ratio|score|fold ?change|d+c[tq])\b|{_CYCLES}).*",
)
_OF_CYCLES, _OF_RESULTS = 1, 2  # the last ranks that name qPCR's cycles, and that no wide table would have
_NO_VALUE = re.compile(
    r"\b(sd|sem?|std|stdev|err|error|cv|threshold|lo[dq]|limit|range|low|high|min|max|conf|[pq]|units?|ref|flag)\b"
)
_ABOUT_VALUES = re.compile(rf"{_NO_VALUE.pattern}|mean|baseline|tm ?\d?$|slope|intercept|efficiency|^r\b")


def _has(pattern: re.Pattern[str], columns: Columns, among: Sequence[int]) -> list[int]:
    return [at for at in among if pattern.fullmatch(columns.headers[at])]


def _value_rank(header: str) -> int | None:
    ranks = (rank for rank, pattern in enumerate(_VALUES) if re.fullmatch(pattern, header))
    return None if _NO_VALUE.search(header) else next(ranks, None)


def _best_values(columns: Columns, measures: list[int]) -> tuple[list[int], int]:
    """Return the columns whose headers say most plainly that they hold values, and their rank in `_VALUES`."""
    ranks = {at: rank for at in measures if (rank := _value_rank(columns.headers[at])) is not None}
    rank = min(ranks.values(), default=len(_VALUES))
    best = [at for at in ranks if ranks[at] == rank]
    return [at for at in best if not columns.parsed(at)[1]] or best, rank  # not a copy of the values as text


def _look(columns: Columns, at: int) -> str | None:
    return look_of(list(dict.fromkeys(columns.texts(at))))


def _sample_columns(columns: Columns, keys: list[int], variables: list[int], by_sheet: int | None) -> list[int]:
    """Return the fewest columns that tell the samples apart.

    A column joins them if it splits the rows of one sample and variable, and its parts still have several variables.
    A well or a flag splits them too, but into parts of one variable.
    """
    named = [at for at in keys if at == by_sheet] + _has(_LONG_SAMPLE, columns, keys)
    named.sort(key=lambda at: (at != by_sheet, "sample" not in columns.headers[at]))
    named += [at for at in keys if columns.headers[at] == "name"]
    design, batches = _has(DESIGN_HEADER, columns, keys), _has(_BATCH, columns, keys)
    technical = {*_has(TECHNICAL_REPEAT_HEADER, columns, keys), *_has(PLACE_HEADER, columns, keys)} - {*batches}
    n_variables = columns.levels(*variables)
    others = sorted(set(keys) - technical, key=lambda at: (at not in columns.of_text, -columns.levels(at)))
    chosen: list[int] = []
    for at in dict.fromkeys([*named, *design, *others]):
        if at in variables:
            continue
        samples, pairs = columns.levels(*chosen), columns.levels(*chosen, *variables)
        new_samples, new_pairs = columns.levels(*chosen, at), columns.levels(*chosen, at, *variables)
        if at in named or at in design:
            is_crossed = new_pairs > 1.2 * new_samples or n_variables == 1
        elif not chosen:
            is_crossed = new_pairs >= max(_MIN_FILLED * n_variables, 1.2) * new_samples
        else:
            is_as_full = (new_pairs - pairs) * samples > _AS_FULL * (new_samples - samples) * pairs
            splits_enough = new_pairs >= 1.5 * pairs or (n_variables > 3 and at not in batches)
            is_crossed = is_as_full and n_variables > 1 and splits_enough
        if is_crossed and new_pairs > pairs:
            chosen.append(at)
    for at in chosen[::-1]:
        rest = [each for each in chosen if each != at]
        chosen = rest if rest and columns.levels(*rest) == columns.levels(*chosen) else chosen
    return sorted(chosen)


def _variable_columns(columns: Columns, keys: list[int], *, has_values: bool) -> list[int]:
    """Return the columns whose header or entries show that they name the variables: the finest, and any across it."""
    texts = [at for at in keys if at in columns.of_text and not _has(DESIGN_HEADER, columns, [at])]
    # Beside a name for each row's protein, numbers under a header such as "# Peptides" describe it.
    are_rows_named = any(columns.levels(at) == len(columns) for at in _has(VARIABLE_HEADER, columns, columns.of_text))
    may_be_numbers = has_values and not are_rows_named
    found = _has(_LONG_VARIABLE, columns, [at for at in keys if may_be_numbers or at in columns.of_text])
    found = found or [at for at in texts if has_values and _look(columns, at) == "variables"]
    chosen: list[int] = []
    for at in sorted(found, key=lambda at: -columns.levels(at)):
        if columns.levels(*chosen, at) >= 1.5 * columns.levels(*chosen):
            chosen.append(at)
    return sorted(chosen)


def _repeats(columns: Columns, samples: list[int], variables: list[int]) -> int:
    """Return how many rows a sample typically has for one variable, if more than a few have several, and else 1."""
    counts = np.bincount(columns.codes(*samples, *variables))
    return int(np.median(counts[counts > 1])) if (counts == 1).mean() < _MOSTLY else 1


def _pivot(columns: Columns, *roles: Sequence[int]) -> dict[str, Any]:
    return {"pivot": tuple("+".join(columns.labels[at] for at in role) for role in roles)}


def _layout(columns: Columns, samples: list[int], variables: list[int], values: list[int]) -> Layout:
    others = [at for at, name in enumerate(columns.layout.names) if name and at not in values]
    return replace(columns.layout, values=values, annotation=others, samples=samples, variables=variables)


def named_pivot(columns: Columns, pivot: Sequence[str]) -> Layout:
    """Return the layout that the user named. Several columns are joined by "+"."""
    labels = ([part] if part in columns.labels else part.split("+") for part in pivot)
    return _layout(columns, *([columns.position(label, "pivot") for label in own] for own in labels))


def _question(columns: Columns, problem: str, readings: dict[str, dict[str, Any]]) -> FileContentError:
    readings["each row is a sample of its own"] = {"samples_in": "rows"}
    return columns.question(f"It seems to be in long format, but cannot be pivoted, as {problem}. It starts:", readings)


def _keys_and_measures(columns: Columns, options: ReadOptions, by_sheet: int | None) -> tuple[list[int], list[int]]:
    """Return the columns whose entries repeat and may name things, and those that may hold the values."""
    set_aside = {columns.position(label, "annotation") for label in options.annotation}
    numbers = [at for at in columns.of_numbers if columns.headers[at] and columns.is_used(at) and at not in set_aside]
    roles = (_LONG_SAMPLE, DESIGN_HEADER, TRAIT_HEADER, TECHNICAL_REPEAT_HEADER, PLACE_HEADER)
    headed = {at for pattern in roles for at in _has(pattern, columns, numbers)}
    headed |= {at for at in numbers if at == by_sheet}
    identifiers = filter(columns.is_whole, _has(VARIABLE_HEADER, columns, numbers))
    headed |= {at for at in identifiers if columns.levels(at) > _MAX_CODED_LEVELS}  # "target" may be a diagnosis
    measures = [at for at in numbers if at not in headed]
    unnamed = [at for at in measures if (_value_rank(columns.headers[at]) or 0) <= _OF_CYCLES]  # "cp" may be chest pain
    coded = [
        at
        for at in (unnamed if len(unnamed) <= 2 * _MAX_OTHER_MEASURES else [])
        if columns.is_whole(at) and not _ABOUT_VALUES.search(columns.headers[at])
        if at == 0 or columns.levels(at) <= _MAX_CODED_LEVELS
    ]
    coded = coded[:-1] if coded == measures else coded
    keys = [at for at in sorted({*columns.of_text, *headed, *coded}) if 3 * columns.levels(at) <= 2 * len(columns)]
    return keys, [at for at in measures if at not in coded]


def _crossed_columns(columns: Columns, keys: list[int], by_sheet: int | None) -> dict[int, list[int]]:
    """Return the columns of text that could name the variables though no header says so, each with its samples."""
    known = (_LONG_SAMPLE, DESIGN_HEADER, TRAIT_HEADER, PLACE_HEADER, TECHNICAL_REPEAT_HEADER)
    texts = [at for at in keys if at in columns.of_text and at != by_sheet and columns.levels(at) > 1]
    texts = [at for at in texts if not any(_has(pattern, columns, [at]) for pattern in known)]
    finest: list[int] = []  # a description or a unit follows from the variable's name
    for at in sorted(texts, key=lambda at: -columns.levels(at)):
        if all(columns.levels(other, at) > columns.levels(other) for other in finest):
            finest.append(at)
    found = {at: _sample_columns(columns, keys, [at], by_sheet) for at in finest if _look(columns, at) != "samples"}
    return {at: samples for at, samples in found.items() if samples}


def _implied_variables(
    columns: Columns, keys: list[int], values: list[int], rank: int, by_sheet: int | None, n_measures: int
) -> list[int]:
    """Return the column of variables where no header names several, or none if the table is not long. Ask in doubt."""
    distinct = [at for at in range(len(columns.headers)) if at not in keys and columns.headers[at] != "id"]
    is_plain = n_measures == 1 or rank <= _OF_CYCLES or (rank <= _OF_RESULTS and len(values) == 1)
    if _has(_LONG_SAMPLE, columns, distinct) or not (is_plain or (n_measures == 2 and rank < len(_VALUES))):
        return []
    crossed = _crossed_columns(columns, keys, by_sheet)
    paired = {at: own for at, own in crossed.items() if columns.levels(*own, at) > _MOSTLY * len(columns)}
    single = _has(_LONG_VARIABLE, columns, keys)[:1] if rank <= _OF_RESULTS else []  # a plate of one gene
    if single and all(columns.levels(at) < 3 for at in paired):
        return single
    has_names = any(_has(_LONG_SAMPLE, columns, own) or by_sheet in own for own in crossed.values())
    is_implied = has_names and rank < len(_VALUES)
    is_alone = len(crossed) == 1 and not single and columns.missing.isdisjoint(columns.texts(*crossed))
    is_alone = is_alone and columns.levels(*crossed) > 2  # two entries are likelier to be two treatments
    if is_implied and is_alone and (is_plain or len(values) > 1):
        return [*crossed]
    if readings := paired or (crossed if rank <= _OF_RESULTS or is_implied else {}):
        advice = {
            f"{columns.labels[at]!r} does": _pivot(columns, own, [at], values[:1]) for at, own in readings.items()
        }
        raise _question(columns, "nothing shows which column names the variables", advice)
    return []


def _are_technical(columns: Columns, keys: list[int], samples: list[int], repeats: int, *, is_qpcr: bool) -> bool:
    """Whether the rows of one sample and variable, if there are several, are evidently technical repeats."""
    # A patient's repeats are likelier to be visits, unless they are the wells of a qPCR.
    pattern = re.compile(rf".*(sample|rep).*|name|{_LONG_SAMPLE.pattern if is_qpcr else 'run'}")
    has_names = any(_has(pattern, columns, [at]) or (is_qpcr and _look(columns, at) == "samples") for at in samples)
    is_marked = bool(_has(TECHNICAL_REPEAT_HEADER, columns, keys))
    return repeats < 2 or is_marked or (has_names and (is_qpcr or repeats <= _MAX_TECHNICAL_REPEATS))


def long_layout(columns: Columns, options: ReadOptions, by_sheet: int | None) -> Layout | None:
    """Return the layout if the table is long, and None if it is not. Raise if that, or a column's role, is unclear.

    ``by_sheet`` is the column that has the names in the sample sheet.
    """
    if len(columns.headers) > _MAX_COLUMNS:
        return None
    keys, measures = _keys_and_measures(columns, options, by_sheet)
    named, rank = _best_values(columns, measures)
    is_qpcr = rank <= _OF_CYCLES
    if not (keys and measures):
        return None
    variables = _variable_columns(columns, keys, has_values=bool(named))
    variables = variables or _implied_variables(columns, keys, named or measures, rank, by_sheet, len(measures))
    if not variables:
        return None
    samples = _sample_columns(columns, keys, variables, by_sheet)
    if not samples:
        if rank <= _OF_RESULTS and len(named) == 1 and columns.levels(*variables) > 1:
            raise _question(columns, "no column names the samples. Add one", {})
        return None
    varying = [
        at
        for at in measures
        if all(columns.levels(*key, at) > columns.levels(*key) for key in (samples, variables))
        and not _ABOUT_VALUES.search(columns.headers[at])
    ]
    unknown = [columns.layout.names[at] for at in varying if _value_rank(columns.headers[at]) is None]
    is_doubtful = not (named or _has(_LONG_SAMPLE, columns, samples) or len(samples) <= 2)
    is_wide = len(unknown) > (2 if is_doubtful else _MAX_OTHER_MEASURES) or (len(varying) > 1 and look_of(unknown))
    if is_wide and not is_qpcr:
        return None
    values = named or varying or measures
    if options.quantity is not None:
        values = [columns.position(options.quantity, "quantity")]
    repeats = _repeats(columns, samples, variables)
    averaged = {"they are technical repeats, to be averaged": _pivot(columns, samples, variables, values)}
    if not ((by_sheet in samples and is_qpcr) or _are_technical(columns, keys, samples, repeats, is_qpcr=is_qpcr)):
        if len(named) != 1:
            return None
        pair = listed(columns.labels[at] for at in (*samples, *variables))
        problem = f"about {repeats} rows share their {pair}. If they are several samples, add a column that says so"
        raise _question(columns, problem, averaged)
    stems = {re.sub(r" ?\d$", "", columns.headers[at]) for at in values}
    if len(values) > 1 and not (is_qpcr and len(stems) == 1):  # Ct1, Ct2 and Ct3 are wells
        advice = {f"{columns.labels[at]!r} does": _pivot(columns, samples, variables, [at]) for at in values}
        advice |= averaged if len(stems) == 1 else {}
        advice["each of them is a sample"] = {"samples_in": "columns"}
        raise _question(columns, "nothing shows which column holds the values", advice)
    blocks = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    if len({columns.headers[at] for at in values}) < len(values) and len(blocks) > 1:  # as of a reference gene
        advice = {
            f"the values are {listed(columns.labels[at] for at in own)}": _pivot(columns, samples, variables, own)
            for own in map(list, blocks)
        }
        raise _question(columns, "its columns of values stand there more than once", advice | averaged)
    return _layout(columns, samples, variables, values)
