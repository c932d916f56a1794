"""Join a folder that has one file for each sample."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import counted, listed
from .._1_decoding.grid import Grid, trimmed
from .._1_decoding.text import TextFile
from .._2_layout.body import Layout, read_body
from .._2_layout.quantities import choose_quantity, quantity_sentence
from .._2_layout.table import Table
from .._common.errors import FileContentError
from .._common.frames import infer_column
from .._common.numbers import looks_numeric
from .._common.options import ReadOptions

_MAX_DEPTH = 3  # of folders; arbitrary
_STRANDED_SHARE = 0.8  # of the reads on one strand; unstranded libraries have a half, and stranded ones over 0.9


class _Column(NamedTuple):
    name: str
    kind: str = "counts"


class _Tool(NamedTuple):
    """The files of one tool. A sample is named by what stands before ``ending``, or else by its folder."""

    name: str
    ending: str
    quantities: tuple[_Column, ...]  # best first
    has_header: bool = True


_SALMON = (_Column("NumReads"), _Column("TPM", "intensities"))
_RSEM = (_Column("expected_count"), _Column("TPM", "intensities"), _Column("FPKM", "intensities"))
_TOOLS = (
    _Tool("salmon", r"quant\.genes\.sf", _SALMON),
    _Tool("salmon", r"(quant)?\.sf", _SALMON),
    _Tool("kallisto", r"abundance\.tsv", (_Column("est_counts"), _Column("tpm", "intensities"))),
    _Tool("RSEM", r"genes\.results", _RSEM),
    _Tool("RSEM", r"isoforms\.results", _RSEM),
    _Tool("STAR", r"ReadsPerGene\.out\.tab", tuple(map(_Column, ("unstranded", "forward", "reverse"))), False),
    _Tool("HTSeq", r"(([._-]?(htseq|counts?))+(\.(txt|tsv|tab|out))?|\.(txt|tsv|tab))", (_Column("count"),), False),
)


def _has_two_columns_of_counts(path: Path) -> bool:
    """Whether a file starts as HTSeq's do, which tells them from a sample sheet or a log beside them."""
    try:
        fields = next(TextFile.of(path, None).lines())[1].split("\t")
    except (FileContentError, StopIteration):
        return False
    return len(fields) == 2 and looks_numeric(fields[1].strip())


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
        others = [path for path in stems if tool.name == "HTSeq" and not _has_two_columns_of_counts(path)]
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


def _read_one(path: Path, tool: _Tool, options: ReadOptions) -> tuple[pd.DataFrame, list[tuple[str, list[str]]]]:
    """Return one sample's quantities by variable, and the names of the genes if the variables are transcripts."""
    grid = Grid.of(TextFile.of(path, options.encoding).lines(), "\t")
    wanted = [quantity.name for quantity in tool.quantities]
    names = trimmed(grid.head[0].fields) if tool.has_header else ["id", *wanted]
    if absent := [name for name in wanted if name not in names]:
        raise FileContentError(f"It lacks {tool.name}'s column {listed(absent)}.")
    values = sorted(map(names.index, wanted))
    genes = [at for at, name in enumerate(names) if at and name == "gene_id"]
    body = read_body(grid, Layout(names, 0, values, genes, int(tool.has_header)), ReadOptions(decimal="."))
    return pd.DataFrame(
        body.values, pd.Index(body.identifiers, dtype=object), [names[at] for at in values]
    ), body.annotation


def _strand(frames: list[pd.DataFrame]) -> str:
    """Return which of STAR's columns suits the libraries."""
    totals = sum(frame[~frame.index.str.startswith("N_")].sum() for frame in frames)
    share = totals["forward"] / max(totals["forward"] + totals["reverse"], 1)  # type: ignore[index]
    return "forward" if share > _STRANDED_SHARE else "reverse" if 1 - share > _STRANDED_SHARE else "unstranded"


def read_sample_files(folder: Path, options: ReadOptions) -> Table | None:
    """Join the files of HTSeq, STAR, salmon, kallisto or RSEM. Returns None if the folder has none."""
    if (found := _find_files(folder)) is None:
        return None
    tool, samples, others = found
    frames: list[pd.DataFrame] = []
    annotation: list[tuple[str, list[str]]] = []
    for path in samples:
        name = str(path.relative_to(folder))
        try:
            frame, genes = _read_one(path, tool, options)
        except FileContentError as error:
            raise FileContentError(f"Its file {name!r} is at fault. {error}") from None
        if not frames:
            annotation = genes
        elif not frame.index.equals(frames[0].index):
            differing = frame.index.symmetric_difference(frames[0].index)
            if len(differing) or not (frame.index.is_unique and frames[0].index.is_unique):
                raise FileContentError(
                    f"Its files {name!r} and {str(next(iter(samples)).relative_to(folder))!r} differ in "
                    f"{counted(len(differing), 'variable')}, such as {listed(differing, 3)}. One may be cut short, or "
                    "counted against another annotation."
                )
            frame = frame.loc[frames[0].index]
        frames.append(frame)
    wanted = options.quantity or (_strand(frames) if tool.name == "STAR" else None)
    quantity = choose_quantity(tool.quantities, wanted)
    values = np.array([frame[quantity.name] for frame in frames]).T
    table = Table(f"{tool.name} files", list(frames[0].index), list(samples.values()), values, [])
    table.row_annotation = [(name, infer_column(texts, None)) for name, texts in annotation]
    table.samples_in, table.kind, table.quantity = "columns", quantity.kind, quantity.name
    table.choices.append(quantity_sentence(quantity.name, [each.name for each in tool.quantities]))
    if others:
        table.warnings.append(f"Left out {listed(path.name for path in others)}, which is not two columns of counts.")
    return table
