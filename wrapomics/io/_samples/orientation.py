"""Decide whether a table has its samples in rows or in columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._runtime.messages import listed, option_text
from .._layout.plain import SAMPLE_HEADER, SUBJECT_HEADER, VARIABLE_HEADER, normal_name
from .._layout.table import Table
from .._sheet import SampleSheet
from .headers import describes_variables, may_be_statistic

_MANY_ROWS = 1000  # so many rows, and more than columns, are likelier to be genes than samples
_SAMPLED_NAMES = 100  # arbitrary
_SAMPLED_LINES = 120  # rows, and columns, whose levels are compared; arbitrary
# These are rules of thumb. The user is told if they turn a table.
_MIN_LINES = (3, 15)  # rows and columns; a narrower table hardly has its variables in columns
_MIN_EXPLAINED = 0.15
_LEVELS_RATIO = 4
_PLAINLY_EXPLAINED = 0.75  # to turn a table; a factor that all genes share can explain almost as much
_SPARSE_SHARE = 0.3  # of zeros, whose ties keep the explained part low
_CENTRED_SHARE = 0.1  # of negative values
_VARIABLE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{6}|ILMN_|A_\d\d_P\d|cg\d{8}|X?\d+_(\w_)?at$|(OTU|ASV|Otu|Zotu)_?\d|FBgn|AT\dG\d{5}|WBGene|(hsa|mmu)[-.]|"
    r"[NX][MRP]_\d{6}|HMDB\d|(sp|tr)\||[OPQ]\d[A-Z\d]{3}\d(-\d+)?;|Y[A-P][LR]\d{3}[CW]|\S+ \(\d+\)$|seq\.\d|M\d+T\d+|"
    r"[dkpcofgs]__|[A-Za-z]{2,6}[ (](O-|P-|d)?\d\d:\d|chr\w+[:_]\d|"
    r"(?i:gene|protein|metab\w*|feature|probe|taxon)[ _.]?(id_?)?\d"
)
_SAMPLE_ID = re.compile(
    r"[Ss]\d+$|GSM\d|[SED]RR\d|SAM[NED]|TCGA[-.]|GTEX[-.]|ACH-\d|TARGET-|C3[LN]-|(.*[_.-])?[ACGT]{14,16}([-_.]\w+)?$|"
    r"(?i:(.*[ _.-])?(sample|patient|subject|ind|donor|mouse|animal|cell|qc|blank|control|ctrl|rep)[ _.-]?\d+$)|"
    r"(?i:.*\.(bam|raw|cel|mzml)$)"
)
# Hardly a table of genes or of metabolites lacks all of these, and no sample is named after them but for a knock-out.
_FAMILIAR = frozenset(
    """actb gapdh b2m eef1a1 rplp0 rpl13a ppia hprt1 tbp pgk1 ldha vim tubb malat1 a1bg a2m aaas aacs aamp abca1 alb
    apoa1 apoe alanine glycine valine leucine isoleucine serine proline glutamine tyrosine phenylalanine tryptophan
    creatinine creatine citrate succinate lactate choline betaine taurine ala gly val leu ile ser gln tyr phe
    trp""".split()  # noqa: SIM905
)
_MIN_FAMILIAR = 3
_POSITION = re.compile(r"X?-?\d+\.\d+")  # in a spectrum: a mass, a chemical shift or a wavelength
_MIN_POSITIONS = 100  # fewer may be times, or numbers of animals and their replicates
_TRAIT_OF_SAMPLES = re.compile(r"sex|gender|age|diagnosis|treatment|genotype|condition|batch|time ?point|sample ?type")
_SUMMARY_ROW = re.compile(r"(grand |column )?(totals?|sum|mean|average|median)( counts?| reads)?")


def _like_samples(names: Sequence[str]) -> int:
    """Return 1 if most of the names look like those of samples, -1 if like those of variables, and else 0."""
    sampled = names[:: max(len(names) // _SAMPLED_NAMES, 1)]
    for pattern, verdict in ((_VARIABLE_ID, -1), (_SAMPLE_ID, 1)):
        if 2 * sum(bool(pattern.match(name)) for name in sampled) > len(sampled):
            return verdict
    return -int(len(_FAMILIAR.intersection(map(str.lower, names))) >= _MIN_FAMILIAR)


def in_rows_by_names(rows: Sequence[str], columns: Sequence[str], sheet: SampleSheet | None) -> bool | None:
    """Decide by the sheet if it can, and else by the look of the names. Returns None if neither tells."""
    if sheet is not None:
        across = sheet.matches(columns)
        if across >= min(len(set(columns)), len(sheet.texts[0])):  # so the many rows need not be matched
            return False
        down = sheet.matches(rows)
        if across or down:
            return down > across
    balance = _like_samples(rows) - _like_samples(columns)
    return balance > 0 if balance else None


def doubt_about_orientation(n_rows: int, n_columns: int, *, is_suspect: bool = False) -> list[str]:
    """Return a warning if a table that nothing tells about is wide, or otherwise suspect of samples in rows."""
    if not is_suspect and n_columns <= max(n_rows, _MIN_LINES[1]):
        return []
    return [
        f"Nothing shows where the samples are, so its {n_columns:,} columns were taken for them. If they are its "
        f"{n_rows:,} rows, pass {option_text('samples_in', 'rows')}."
    ]


def rows_were_guessed(reason: str) -> str:
    """Return the warning for a table whose rows were taken for its samples on weak evidence."""
    return f"Took the rows for the samples, as {reason}. If that is wrong, pass {option_text('samples_in', 'columns')}."


def _is_tall(n_rows: int, n_columns: int) -> bool:
    return n_rows >= _MANY_ROWS and n_rows > n_columns


def _ratio_of_levels(table: Table) -> float | None:
    """Return how many times more the columns differ in level than the rows, or None if that says nothing.

    Variables differ far more than samples do. It compares the parts of the ranks' variance, beyond chance.
    """
    headers = table.columns[:_SAMPLED_NAMES]
    if sum(may_be_statistic(name) or describes_variables(name) for name in headers) > 1 + len(headers) / 20:
        return None  # statistics differ in level too
    n_rows, n_columns = table.values.shape
    block = table.values[:: -(-n_rows // _SAMPLED_LINES), :: -(-n_columns // _SAMPLED_LINES)]
    if len(block) < _MIN_LINES[0] or block.shape[1] < _MIN_LINES[1]:
        return None
    if (block < 0).mean() > _CENTRED_SHARE:  # centred variables are all level, and a shared factor moves the samples
        return None
    ranks = pd.Series(block.ravel()).rank(pct=True).fillna(0).to_numpy().reshape(block.shape)
    down, across = ranks.mean(axis=1), ranks.mean(axis=0)
    noise = (ranks - down[:, None] - across).var()
    of_rows, of_columns = down.var() - noise / len(across), across.var() - noise / len(down)
    if max(of_rows, of_columns) <= _MIN_EXPLAINED * ranks.var():
        return None
    ratio = float(of_columns / max(of_rows, 1e-9))
    is_plain = of_columns > _PLAINLY_EXPLAINED * ranks.var() or (block == 0).mean() > _SPARSE_SHARE
    return ratio if is_plain else min(ratio, _LEVELS_RATIO)


def _in_rows_by_headers(table: Table) -> bool | None:
    """Decide by what the first column and the annotation are called. Returns None if they do not tell."""
    heading = normal_name(table.id_heading)
    n_rows, n_columns = table.values.shape
    if any(re.fullmatch("label|class|group|factors?|condition", name.lower()) for name, _ in table.column_annotation):
        return False
    if len(set(table.rows)) <= n_rows / 2 or VARIABLE_HEADER.fullmatch(heading):
        return False
    if SUBJECT_HEADER.fullmatch(heading):
        return True
    if _is_tall(n_rows, n_columns):
        return None
    if SAMPLE_HEADER.fullmatch(heading) or any(
        _TRAIT_OF_SAMPLES.fullmatch(normal_name(name)) for name, _ in table.row_annotation
    ):
        return True
    if heading in {"sample", "samples"} and (n_columns > n_rows or table.row_annotation):
        return True
    return None


def samples_are_in_rows(table: Table, sheet: SampleSheet | None) -> bool:
    """Decide by the names, else by the headers, else by the values. In doubt it takes columns, and says so."""
    in_rows = in_rows_by_names(table.rows, table.columns, sheet)
    if in_rows is None:
        in_rows = _in_rows_by_headers(table)
    if in_rows is not None:
        return in_rows
    ratio = _ratio_of_levels(table)
    if ratio is not None and ratio > _LEVELS_RATIO:
        table.warnings.append(rows_were_guessed("the columns differ far more in level, which variables do"))
        return True
    n_positions = sum(bool(_POSITION.fullmatch(name)) for name in table.columns)
    if n_positions > max(len(table.rows), len(table.columns) / 2, _MIN_POSITIONS):
        table.warnings.append(rows_were_guessed("the columns are named like positions in a spectrum"))
        return True
    if ratio is None or ratio > 1 / _LEVELS_RATIO:
        table.warnings += doubt_about_orientation(*table.values.shape, is_suspect=ratio is not None and ratio > 1)
    return False


def drop_summary_rows(table: Table) -> None:
    """Leave out a total or a mean below the values, and a first row without a name or a value, such as of units."""
    count = 0
    while count < len(table.rows) - 1 and _SUMMARY_ROW.fullmatch(normal_name(table.rows[-1 - count])):
        count += 1
    if count:
        table.warnings.append(f"Left out {listed(table.rows[-count:])} at the end, which sums up the other rows.")
    elif len(table.rows) > 1 and not table.rows[-1] and np.isnan(table.values[-1]).all():
        count = 1
        table.warnings.append("Left out the last row, which has no name and no value.")
    start = int(len(table.rows) > count + 1 and not table.rows[0] and np.isnan(table.values[0]).all())
    if start:
        table.warnings.append("Left out the row below the header, which has no name and no value.")
    if count or start:
        table.keep_rows(np.arange(start, len(table.rows) - count))
