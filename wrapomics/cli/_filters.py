"""``wrapomics wrap``, ``fillna``, ``correct``, ``impute`` and ``corr``: a table in, and a table out."""

import sys
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from anndata import AnnData
from typer import Option

from .. import pp
from .._matrix import as_matrix
from .._runtime.messages import counted, listed, warn
from .._slots.preparing import prepared
from .._slots.reading import read_matrix
from .._types import DataKind, GapKind, SearchMethod, TransformName
from ..core._cells.detecting import detect
from ..core._correlation.api import corr
from ..core._neighbors.api import neighbors
from ..core._scaling.api import wrap
from ..io._atomic import check_not_existing, check_not_input, staged
from ..io._frames import column_name
from ..io._tables import write_table
from . import _options as options
from ._command import FlaggingCommand, TableCommand, checked_kind
from ._console import Console

_NOT_TEXT = {".xlsx", ".xls", ".h5ad", ".zarr", ".gct"}


class _OutputTable(NamedTuple):
    table: pd.DataFrame
    index_heading: str | None  # None leaves the index out


def _laid_out_as_input(adata: AnnData, values: Any) -> _OutputTable:
    """Label new values for ``adata``, with the samples where the file had them, and the annotation that it had."""
    matrix = as_matrix(values)
    matrix.check_dense_memory(2 * matrix.dtype.itemsize)
    table = pd.DataFrame(matrix.dense(), index=adata.obs_names, columns=adata.var_names)
    entry = adata.uns["read"]
    table, annotation, heading = (
        (table, adata.obs, "sample") if entry["samples_in"] == "rows" else (table.T, adata.var, "id")
    )
    before, after = (annotation[list(entry.get(f"annotation_{side}", ()))] for side in ("before", "after"))
    parts = [part.reset_index(drop=True) for part in (before, table, after)]
    return _OutputTable(pd.concat(parts, axis=1).set_axis(table.index), entry.get("id_column", heading))


@dataclass(frozen=True, kw_only=True)
class _Filter(TableCommand):
    """A command that reads one table and writes another."""

    output: options.OutputTable = None
    prepare: options.Prepare = "none"

    @abstractmethod
    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Make the output from the prepared values in ``adata.X``."""

    def _checked_output(self) -> Path | None:
        """Return the file to write, or None for standard output. Raise if it cannot or may not be written."""
        output = self.output
        if output is None or str(output) == "-":
            if self.json:
                raise ValueError(
                    "--json and the table cannot share standard output. Name a file for the table with -o."
                )
            return None
        if output.is_dir() or output.suffix.lower() in _NOT_TEXT:
            raise ValueError(f"The output is a text table, so name a .tsv or .csv file; got {str(output)!r}.")
        if output.exists() and not output.is_file():
            raise ValueError(f"{str(output)!r} is a pipe or a device. Leave out -o to write to standard output.")
        check_not_input([output], [self.table, self._sheet()[0]])
        if not self.force:
            check_not_existing([output], "Choose another name, or pass --force.")
        return output

    def _sheet(self) -> tuple[Path | None, str | None]:
        """Return the sample sheet and its column of names, if the command takes one."""
        return None, None

    def _read_prepared(self, kind: DataKind, console: Console) -> AnnData:
        """Read the table, and put the values to work on in ``.X``."""
        samples, sample_column = self._sheet()
        adata = self.read(console, samples=samples, sample_column=sample_column)
        if kind != "none":
            adata, steps = prepared(adata, kind, self.layer)
            console.say(" ".join(steps))
        elif self.layer is not None:
            adata.X = read_matrix(adata, self.layer).values
        return adata

    def run(self, console: Console) -> None:
        """Read, prepare, compute and write."""
        kind = checked_kind(self.prepare)
        output = self._checked_output()
        if output is None:
            table, index_heading = self.compute(self._read_prepared(kind, console), console)
            write_table(table, sys.stdout, index_heading)
            sys.stdout.flush()
            return
        with staged(output.parent, [output.name], overwrite=self.force) as stage:
            adata = self._read_prepared(kind, console)
            table, index_heading = self.compute(adata, console)
            write_table(table, stage / output.name, index_heading)
        console.say(f"Wrote {output}.")
        if self.json:
            sizes = {"n_samples": adata.n_obs, "n_variables": adata.n_vars}
            console.print_json(sizes | {"samples_in": adata.uns["read"]["samples_in"], "outputs": [str(output)]})


@dataclass(frozen=True, kw_only=True)
class WrapCommand(_Filter):
    """Pull each gene's outliers back towards its centre.

    \b
    Examples:
      wrapomics wrap expression.tsv -o wrapped.tsv
      wrapomics wrap counts.tsv --prepare counts | gzip > wrapped.tsv.gz
    """

    transform: options.Transform = "wrap"
    keep_missing: Annotated[bool, Option("--keep-missing", help="Do not fill gaps with the centre.")] = False

    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Wrap the values."""
        matrix: Any = read_matrix(adata)
        transform = cast(TransformName, self.transform)
        return _laid_out_as_input(
            adata, wrap(matrix, transform=transform, keep_missing=self.keep_missing, rng=self.seed)
        )


@dataclass(frozen=True, kw_only=True)
class _FilterWithSheet(_Filter):
    """A filter that takes a sample sheet."""

    samples: options.Samples = None
    sample_column: options.SampleColumn = None

    def _sheet(self) -> tuple[Path | None, str | None]:
        return self.samples, self.sample_column


@dataclass(frozen=True, kw_only=True)
class CorrectCommand(_FilterWithSheet):
    """Remove batch effects, and write the corrected values as logs.

    \b
    Examples:
      wrapomics correct counts.tsv --samples sheet.tsv --batch run --keep condition -o corrected.tsv
      wrapomics correct peaks.csv --samples sheet.tsv --batch plate --keep class --order injection
    """

    batch: Annotated[str, Option(help="The column of batches.", metavar="NAME")]
    keep: Annotated[
        list[str] | None, Option(help="A column of biology to protect. Repeat it for more.", metavar="NAME")
    ] = None
    order: Annotated[str | None, Option(help="Remove drift along this column.", metavar="NAME")] = None
    qc: Annotated[str | None, Option(help="The group or column of the pooled QC samples.", metavar="NAME")] = None
    prepare: options.Prepare = "auto"

    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Correct the values."""
        keep = [column_name(name) for name in self.keep or ()]
        pp.correct_batches(adata, column_name(self.batch), keep, self.order and column_name(self.order), qc=self.qc)
        entry = adata.uns["corrected"]
        fitted_to = repr(entry["params"]["qc"]) if "qc" in entry["params"] else "all samples"
        drift = f", and drift as seen in {fitted_to}" if self.order else ""
        console.say(f"Removed the effects of {counted(len(entry['batches']), 'batch', 'batches')}{drift}.")
        return _laid_out_as_input(adata, adata.layers["corrected"])


@dataclass(frozen=True, kw_only=True)
class FillnaCommand(_FilterWithSheet):
    """Fill the gaps, and change nothing else.

    \b
    Examples:
      wrapomics fillna metabolites.csv -o filled.csv
      wrapomics fillna proteinGroups.txt --samples sheet.tsv --covariates condition -o filled.tsv
    """

    covariates: Annotated[
        list[str] | None,
        Option(
            "--covariates", "--covariate", help="A column of the sheet to respect. Repeat it for more.", metavar="NAME"
        ),
    ] = None
    gaps: Annotated[str, Option(help="random, low (below a detection limit) or auto.", metavar="KIND")] = "auto"
    kind: Annotated[
        str,
        Option("--kind", help="What the values are: counts, intensities, none (such as logs) or auto.", metavar="KIND"),
    ] = "auto"

    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Fill the gaps."""
        pp.fillna(
            adata,
            covariates=[column_name(name) for name in self.covariates or ()],
            gaps=cast(GapKind, self.gaps),
            kind=cast(DataKind, self.kind) if self.prepare == "none" else "none",
            rng=self.seed,
        )
        entry = adata.uns["filled"]
        values = "as they are" if entry["kind"] == "none" else f"for {entry['kind']}"
        gaps = "random" if entry["gaps"] == "random" else "below a detection limit"
        console.say(
            f"Took the values {values}, and the gaps as {gaps}. Filled {counted(entry['n_filled'], 'gap')}; "
            f"{entry['n_left']:,} left."
        )
        return _laid_out_as_input(adata, adata.layers["filled"])


@dataclass(frozen=True, kw_only=True)
class ImputeCommand(FlaggingCommand, _Filter):
    """Replace flagged and missing values by FastDDC's predictions.

    \b
    Examples:
      wrapomics impute expression.tsv -o imputed.tsv
      wrapomics impute proteinGroups.txt --prepare intensities --fdr 0.05 -o imputed.tsv
    """

    def run(self, console: Console) -> None:
        """Check the options of FastDDC before the table is read."""
        self.ddc_options()
        super().run(console)

    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Impute the values."""
        detection = detect(read_matrix(adata), self.ddc_options(), wanted=["imputed"])
        imputed = _laid_out_as_input(adata, detection.cells["imputed"])
        n_filled = len(detection.model.usable) * adata.n_obs - int(detection.row_observed.sum())
        n_left = int(np.isnan(as_matrix(detection.cells["imputed"]).dense()).sum())
        console.say(
            f"Replaced {counted(int(detection.row_flagged.sum()), 'flagged value')} and filled "
            f"{counted(n_filled, 'gap')}; {counted(n_left, 'gap')} left."
        )
        if len(deviating := adata.obs_names[detection.row_flags]):
            warn(f"Imputing single values does not correct the samples that deviate as a whole: {listed(deviating)}.")
        return imputed


@dataclass(frozen=True, kw_only=True)
class CorrCommand(_Filter):
    """Write the robust correlations between genes.

    \b
    Examples:
      wrapomics corr panel.tsv -o correlations.tsv
      wrapomics corr expression.tsv --top 20 -o network.tsv
    """

    transform: options.Transform = "wrap"
    search: options.Search = "auto"
    top: Annotated[int | None, Option(help="List each gene's K strongest, not all.", metavar="K", min=1)] = None

    def compute(self, adata: AnnData, console: Console) -> _OutputTable:
        """Correlate all pairs of genes, or list each gene's strongest correlations."""
        matrix: Any = read_matrix(adata)
        names = adata.var_names
        transform = cast(TransformName, self.transform)
        if self.top is None:
            r = corr(matrix, transform=transform, rng=self.seed)
            return _OutputTable(pd.DataFrame(r, index=names, columns=names, copy=False), "id")
        strongest = neighbors(
            matrix, k=self.top, search=cast(SearchMethod, self.search), transform=transform, rng=self.seed
        )
        rows, ranks = np.nonzero(strongest.indices >= 0)
        pairs = {
            "variable": names[rows],
            "neighbor": names[strongest.indices[rows, ranks]],
            "correlation": strongest.correlations[rows, ranks],
        }
        return _OutputTable(pd.DataFrame(pairs), None)
