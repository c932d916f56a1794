"""``wrapomics export``: a scan's result in, and a folder for a differential test out."""

import filecmp
import re
import shutil
from collections import Counter
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._export.design import POSITION, SAMPLE, Comparison, comparisons
from .._export.documents import SCRIPT_MARK, methods, script
from .._runtime.messages import counted, listed, warn
from .._scan.api import LAZY_ABOVE, reference_path
from .._store.reading import gene_names, loaded_table, written_columns
from ..io._common.options import ReadOptions
from ..io._read import read_with
from ..io._write.atomic import ResultFiles, starts_with
from ..io._write.tables import write_table
from ._commands import ExportCommand
from ._console import Console, printable

_SCRIPT, _DESIGN = "differential.R", "design.tsv"
_NAMES = ("values.tsv", _DESIGN, "methods.txt", _SCRIPT)
_is_script = starts_with(f"(?s).{{0,1000}}{SCRIPT_MARK}")
# A spreadsheet may have saved the tables in any form, so it is the script beside them that marks them as ours.
_FILES = ResultFiles(
    dict.fromkeys([*_NAMES, "variables.tsv", "differential.tsv"], lambda path: _is_script(path.with_name(_SCRIPT)))
)
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_SHOWN_DIGITS = 11  # Excel saves a longer number as 2.00123E+11
_LONGEST_FOLDER = 60  # characters, of which a name of 255 bytes has room for 63


def _kept_apart(labels: pd.Series) -> pd.Series:
    """Put an apostrophe before the labels that a spreadsheet would turn into the same number, as 1.1 and 1.10."""
    numbers = {each: float(each.replace(",", ".")) for each in labels.cat.categories if _NUMBER.fullmatch(each)}
    shown = {each: f"{number:.5e}" if abs(number) >= 10**_SHOWN_DIGITS else number for each, number in numbers.items()}
    sizes = Counter(shown.values())
    return labels.cat.rename_categories(lambda each: f"'{each}" if each in shown and sizes[shown[each]] > 1 else each)


def _write_design(test: Comparison, path: Path) -> None:
    table = test.table()
    for name in table.select_dtypes("category"):
        table[name] = _kept_apart(table[name])
    table[POSITION] = np.arange(len(table)) + 1
    write_table(table, path, SAMPLE, missing="")


def _write_values(test: Comparison, folder: Path) -> None:
    """Write the values with variables in rows, and beside them the variables' names and marks, if they have any."""
    adata, values = test.adata, test.values.T
    if test.has_counts and (values % 1 == 0).all():
        values = values.astype(np.int64)
    # R takes a carriage return for the end of a line.
    variables, samples = (names.str.replace("\r", " ") for names in (adata.var_names, adata.obs_names))
    write_table(pd.DataFrame(values, variables, samples), folder / "values.tsv", "variable")
    about = {} if (names := gene_names(adata)) is None else {"name": names}
    if "run_quality_in_blanks" in written_columns(adata, "run_quality", "var"):
        about["in_blanks"] = loaded_table(adata.var)["run_quality_in_blanks"].to_numpy()
    if about:
        write_table(pd.DataFrame(about, variables), folder / "variables.tsv", "variable")


def _keep_edits(stage: Path, folder: Path) -> None:
    """Copy an earlier design or script to a name of its own, unless the new one is the same."""
    for old in (folder / name for name in (_DESIGN, _SCRIPT)):
        if old.is_file() and not filecmp.cmp(old, stage / old.name, shallow=False):
            kept = next(path for at in count(1) if not (path := old.with_stem(f"{old.stem}.old{at}")).exists())
            shutil.copy2(old, kept)
            warn(f"The earlier {old.name} differs from the new one, and may have your edits. It is kept as {kept}.")


def _folder_name(cell_type: str, taken: set[str]) -> str:
    """Return a name that any file system can hold, and that differs from the ``taken`` ones in more than case."""
    stem = re.sub(r"[^\w+-]+", "_", cell_type)[:_LONGEST_FOLDER].strip("_").lstrip("-") or "cell_type"
    name = next(each for at in count(1) if (each := stem + f"_{at}" * (at > 1)).casefold() not in taken)
    taken.add(name.casefold())
    return name


def _lines(test: Comparison) -> list[str]:
    """Say what the design has, and what the user has to decide."""
    names, is_used = test.adata.obs_names, test.unusable == ""
    model = [f"tests {listed(test.conditions)}", *[f"has the subjects {test.subject!r}"] * bool(test.subject)]
    model += [f"adjusts for {listed(test.covariates, 8)}"] * bool(test.covariates)
    size = f"{counted(test.adata.n_vars, 'variable')} in {counted(int(is_used.sum()), 'sample')}"
    lines = [f"{size}. The design {'; '.join(model)}."]
    for reason in dict.fromkeys(test.unusable[~is_used]):
        lines.append(f"- Not used ({reason}): {listed(names[test.unusable == reason])}.")
    for name, labels in test.suggested.items():
        doubtful = names[(labels.cat.codes != test.sheet[name].cat.codes).to_numpy()]
        lines.append(f"- {listed(doubtful)} may have the wrong {name!r}. To agree, copy from {f'suggested_{name}'!r}.")
    if len(named := names[is_used & (test.notes != "")]):
        lines.append(f"- Used, although the scan named them: {listed(named)}. See their 'note'.")
    return lines


def write_export(
    adata: AnnData, output: Path, cell_type: str | None = None, *, overwrite: bool = False
) -> dict[Path, list[str]]:
    """Write the files of a study's test, or a folder for each cell type. Returns the folders, with lines on each."""
    stages, lines, taken = {}, {}, set[str]()
    with ExitStack() as writing:
        for test in comparisons(adata, cell_type):
            folder = output if test.cell_type == cell_type else output / _folder_name(str(test.cell_type), taken)
            stage = stages[folder] = writing.enter_context(_FILES.staged(folder, _NAMES, [], overwrite=overwrite))
            _write_values(test, stage)
            _write_design(test, stage / _DESIGN)
            (stage / _SCRIPT).write_text(script(test), encoding="utf-8", newline="\n")
            (stage / "methods.txt").write_text(methods(test), encoding="utf-8", errors="replace", newline="\n")
            lines[folder] = _lines(test)
        for folder, stage in stages.items():
            _keep_edits(stage, folder)
    return lines


def run_export(command: ExportCommand, console: Console) -> None:
    """Read a scan's result, export it, and say what the user has to decide."""
    path = reference_path(command.results)
    if not path.exists() or path.suffix.lower() not in {".h5ad", ".zarr"}:
        raise ValueError(
            f"{str(command.results)!r} is no result of a scan. Pass the folder that wrapomics scan wrote, or its "
            "result.h5ad."
        )
    adata = read_with(path, None, ReadOptions().checked(), LAZY_ABOVE)[0]
    lines = write_export(adata, command.output, command.cell_type, overwrite=command.force)
    if command.json:
        console.print_json({"outputs": [name for folder in lines for name in _FILES.written(folder)]})
        return
    for folder, (first, *others) in lines.items():
        print(*map(printable, [f"{folder}: {first}", *others]), sep="\n")
    print(f"Check {_DESIGN}, and then run Rscript {_SCRIPT} in {'each' if len(lines) > 1 else 'that'} folder.")
