"""Join a folder that has one file for each sample."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed
from .._common import limits
from .._common.errors import FileContentError
from .._common.frames import infer_column
from .._common.numbers import looks_numeric
from .._common.options import ReadOptions
from .._grid import Grid, column_of, split, trimmed
from .._layout.columns import Layout, read_body
from .._layout.quantities import choose_quantity
from .._layout.table import Table
from .._text import TextFile
from .described import mark_variables
from .exports import NANOSTRING_MARKS

_FEATURE_COUNTS_WIDTH = 7  # with one sample
_MAX_DEPTH = 3  # of folders; not tuned
_STRANDED_SHARE = 0.8  # of the reads on one strand; unstranded libraries have a half, and stranded ones over 0.9


class _Tool(NamedTuple):
    """The files of one tool. A sample is named by what stands before ``ending``, or else by its folder."""

    name: str
    ending: str
    counts: tuple[str, ...]  # its columns of counts, the best first
    scaled: tuple[str, ...] = ()  # those that are divided by the depth
    has_header: bool = True


_STRANDS = ("unstranded", "forward", "reverse")
_GDC = ("unstranded", "stranded_first", "stranded_second"), ("tpm_unstranded", "fpkm_unstranded", "fpkm_uq_unstranded")
_COUNTS_ENDING = r"(([._-]?({}|counts?))+(\.(txt|tsv|tab|out))?|\.(txt|tsv|tab))"
_TOOLS = (
    _Tool("GDC", r"(rna_seq\.)?augmented_star_gene_counts\.tsv", *_GDC),
    _Tool("NanoString", r"\.(RCC|rcc)", ("Count",)),
    _Tool("salmon", r"quant\.genes\.sf", ("NumReads",), ("TPM",)),
    _Tool("salmon", r"(quant)?\.sf", ("NumReads",), ("TPM",)),
    _Tool("kallisto", r"abundance\.tsv", ("est_counts",), ("tpm",)),
    _Tool("RSEM", r"genes\.results", ("expected_count",), ("TPM", "FPKM")),
    _Tool("RSEM", r"isoforms\.results", ("expected_count",), ("TPM", "FPKM")),
    _Tool("STAR", r"ReadsPerGene\.out\.tab", _STRANDS, has_header=False),
    _Tool("featureCounts", _COUNTS_ENDING.format("feature[._]?[Cc]ounts?|fc"), ("count",)),
    _Tool("HTSeq", _COUNTS_ENDING.format("htseq"), ("count",), has_header=False),
)
_ANNOTATION = {"gene_id", "gene_name", "gene_type", "CodeClass", "Accession"}
_PLEX_SET = re.compile(r"(?:Endogenous|Housekeeping)(\d)s")
_RCC_SECTION = re.compile(r"<(/?)(\w+)>")


class _File(NamedTuple):
    """One sample's quantities by variable, and what its file says of the variables and of the sample."""

    values: pd.DataFrame
    variables: list[tuple[str, list[str]]]
    sample: dict[str, str]


def _has_form_of(tool: _Tool, path: Path) -> bool:
    """Whether a file starts as the tool's do, where the name does not tell them from a sample sheet or a log."""
    if tool.name not in {"featureCounts", "HTSeq"}:
        return True
    try:
        rows = [line.split("\t") for _, line in islice(TextFile.of(path, None).lines(), 2)]
    except FileContentError:
        return False
    if tool.name == "featureCounts":
        return any(fields[:2] == ["Geneid", "Chr"] for fields in rows)
    return bool(rows) and len(rows[0]) == 2 and looks_numeric(rows[0][1].strip())


def _find_files(folder: Path) -> tuple[_Tool, dict[Path, str], list[Path]] | None:
    """Return the first tool with several files here, each file's sample, and files of its name but not its form."""
    patterns = ("*/" * depth + "*" for depth in range(_MAX_DEPTH))
    paths = sorted(
        path
        for pattern in patterns
        for path in folder.glob(pattern)
        if not path.name.startswith(".") and path.is_file()
    )
    for tool in _TOOLS:
        matches = {path: re.fullmatch(rf"(.*?)[._-]?{tool.ending}(\.gz)?", path.name) for path in paths}
        stems = {path: match[1] for path, match in matches.items() if match}
        others = [path for path in stems if not _has_form_of(tool, path)]
        stems = {path: stem for path, stem in stems.items() if path not in others}
        if len(stems) < 2:
            continue
        # The name is the stem, or the innermost folder that tells the files apart, or else the whole path.
        parts = {path: [*path.relative_to(folder).parts[:-1], stem] for path, stem in stems.items()}
        for depth in range(1, _MAX_DEPTH + 1):
            names = {path: each[-min(depth, len(each))] for path, each in parts.items()}
            if all(names.values()) and len(set(names.values())) == len(names):
                return tool, names, others
        return tool, {path: "_".join(filter(None, each)) for path, each in parts.items()}, others
    return None


def _rcc_sections(path: Path, options: ReadOptions) -> dict[str, list[tuple[int, str]]]:
    """Return the lines between each pair of tags in an RCC file."""
    sections: dict[str, list[tuple[int, str]]] = {}
    lines: list[tuple[int, str]] = []
    for number, line in TextFile.of(path, options.encoding).lines():
        if (tag := _RCC_SECTION.fullmatch(line.strip(' ,"'))) is None:
            lines.append((number, line))
        else:
            sections |= {tag[2]: lines} if tag[1] else {}
            lines = []
    if "Code_Summary" not in sections:
        raise FileContentError("It lacks the line </Code_Summary>, so it is cut short, or no RCC file.")
    return sections


def _read_one(path: Path, tool: _Tool, options: ReadOptions) -> _File:
    """Read the file of one sample."""
    sample: dict[str, str] = {}
    if tool.name == "NanoString":
        sections = _rcc_sections(path, options)
        grid = Grid.of(iter(sections["Code_Summary"]), ",")
        for section in ("Sample", "Lane"):
            pairs = (split(line, ",") for _, line in sections.get(f"{section}_Attributes", ()))
            sample |= {
                f"{section}ID" if name == "ID" else name: value
                for name, value, *_ in (each for each in pairs if len(each) > 1)
            }
    else:
        grid = Grid.of(TextFile.of(path, options.encoding).lines(), "\t")
    at = next((at for at, row in enumerate(grid.head) if not row.is_comment), 0)
    wanted = [*tool.counts, *tool.scaled]
    names = trimmed(grid.head[at].fields) if tool.has_header else ["id", *wanted]
    described = [j for j, name in enumerate(names) if name in _ANNOTATION]
    if tool.name == "featureCounts":
        if len(names) > _FEATURE_COUNTS_WIDTH and all(
            looks_numeric(field) for field in column_of(grid.head[at + 1 :], len(names) - 2)
        ):
            raise FileContentError("It has several samples. Read such files one by one, or count them in one run.")
        names, described = [*names[:-1], "count"], list(range(1, len(names) - 1))
    if absent := [name for name in wanted if name not in names]:
        raise FileContentError(f"It lacks {tool.name}'s column {listed(absent)}.")
    values, identifier = sorted(map(names.index, wanted)), names.index("Name") if "Name" in names else 0
    layout = Layout(names, identifier, values, [j for j in described if j != identifier], at + tool.has_header)
    body = read_body(grid, layout, ReadOptions(decimal="."))
    frame = pd.DataFrame(body.values, pd.Index(body.identifiers, dtype=object), [names[j] for j in values])
    return _File(frame, body.annotation, sample)


def _strand(frames: list[pd.DataFrame], samples: list[str]) -> tuple[str, list[str]]:
    """Return which of STAR's columns suits the libraries, and a warning if they are not all of one kind."""
    kinds: dict[str, list[str]] = {}
    for frame, sample in zip(frames, samples, strict=True):
        forward, reverse = frame.loc[~frame.index.str.startswith("N_"), ["forward", "reverse"]].sum()
        if forward + reverse > 0:
            is_stranded = max(forward, reverse) > _STRANDED_SHARE * (forward + reverse)
            kinds.setdefault(_STRANDS[is_stranded * (1 + (reverse > forward))], []).append(sample)
    if len(kinds) <= 1:
        return next(iter(kinds), "unstranded"), []
    described = "; ".join(f"{kind}: {listed(own, 3)}" for kind, own in kinds.items())
    return "unstranded", [f"The libraries differ in their strand ({described}), so the unstranded counts were read."]


def _read_all(folder: Path, paths: list[Path], tool: _Tool, options: ReadOptions) -> list[_File]:
    """Read the files, each with its variables in the order of the first."""
    files: list[_File] = []
    for path in paths:
        name = str(path.relative_to(folder))
        try:
            file = _read_one(path, tool, options)
        except FileContentError as error:
            raise FileContentError(f"Its file {name!r} is at fault. {error}") from None
        if not files:
            limits.check_shape(len(file.values), len(paths), file.values.size * len(paths))
        own, first = file.values.index, (files[0] if files else file).values.index
        if not own.equals(first):
            differing = own.symmetric_difference(first)
            if len(differing) or not (own.is_unique and first.is_unique):
                raise FileContentError(
                    f"Its files {name!r} and {str(paths[0].relative_to(folder))!r} differ in "
                    f"{counted(len(differing), 'variable')}, such as {listed(differing, 3)}. One may be cut short, or "
                    "counted against another annotation."
                )
            file = file._replace(values=file.values.loc[first])
        files.append(file._replace(variables=[]) if files else file)
    return files


def _split_plex_sets(table: Table) -> None:
    """Give each sample of a PlexSet a column. A lane holds up to eight, in classes such as "Endogenous1s"."""
    classes = np.asarray(dict(table.row_annotation).get("CodeClass", ()), object)
    sets = np.array([match[1] if (match := _PLEX_SET.fullmatch(str(each))) else "" for each in classes])
    if not (numbers := sorted(set(sets.tolist()) - {""})):
        return
    rows, names = [np.flatnonzero(sets == number) for number in numbers], np.array(table.rows, object)
    rows = [own[np.argsort(names[own], kind="stable")] for own in rows]
    if any(not np.array_equal(names[own], names[rows[0]]) for own in rows):
        raise FileContentError("Its lanes hold several samples each, as in a PlexSet, but not of the same probes.")
    values = np.stack([table.values[own] for own in rows], axis=2).reshape(len(rows[0]), -1)
    lanes = np.repeat(np.arange(len(table.columns)), len(numbers))
    table.keep_rows(rows[0])
    table.column_annotation = [(name, entries[lanes]) for name, entries in table.column_annotation]
    table.values, table.columns = values, [f"{lane}_set{number}" for lane in table.columns for number in numbers]
    table.choices.append(f"Each lane holds {len(numbers)} samples of a PlexSet, whose controls were left out.")


def read_sample_files(folder: Path, options: ReadOptions) -> Table | None:
    """Join the files of one of `_TOOLS`. Returns None if the folder has none."""
    if (found := _find_files(folder)) is None:
        return None
    tool, samples, others = found
    files = _read_all(folder, list(samples), tool, options)
    frames, names = [file.values for file in files], list(samples.values())
    wanted, notes = _strand(frames, names) if tool.name == "STAR" and not options.quantity else (options.quantity, [])
    kinds = dict.fromkeys(tool.counts, "counts") | dict.fromkeys(tool.scaled, "intensities")
    quantity, kind, sentence = choose_quantity(kinds, wanted)
    values = np.array([frame[quantity] for frame in frames]).T
    table = Table(f"{tool.name} files", list(frames[0].index), names, values, [], warnings=notes)
    table.row_annotation = [
        (name, infer_column(texts, "." if name == "Length" else None)) for name, texts in files[0].variables
    ]
    table.column_annotation = [
        (name, infer_column([file.sample.get(name, "") for file in files])) for name in files[0].sample
    ]
    if tool.name == "NanoString":
        mark_variables(table, NANOSTRING_MARKS)
        _split_plex_sets(table)
    table.samples_in, table.kind, table.quantity = "columns", kind, quantity
    table.choices.append(sentence)
    if others:
        form = "two columns of counts" if tool.name == "HTSeq" else f"a table of {tool.name}"
        table.warnings.append(f"Left out {listed(path.name for path in others)}, which is not {form}.")
    return table
