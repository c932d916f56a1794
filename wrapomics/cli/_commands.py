"""The commands, as far as their help needs them.

A command is a dataclass whose fields are its options, and whose docstring is its help. typer builds it by keyword
from the command line. Defaults are the library's, from `wrapomics._defaults`. The work is in other modules, which only
a run imports, so that help and mistakes do not wait for Numba or anndata.
"""

from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

from .._defaults import DEFAULT_QUANTILE, ModuleDefaults, PairDefaults, ScalingDefaults


def _option(text: str, metavar: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, metavar=metavar, **more)


def _column_name(typed: str) -> str:
    from ..io._common.frames import column_name

    return typed and column_name(typed)


def _column(text: str, *names: str) -> Any:
    """Declare an option that names a column, which gets the name that the reader gives it."""
    return _option(text, "NAME", *names, parser=_column_name)


# The options that several commands declare.
Prepare: TypeAlias = Annotated[
    str,
    _option(
        "counts: filter, normalise and log. intensities: log. betas: M-values. logs, log2, ln, log10, measures: say "
        "what the values are. none: leave alone. auto: decide.",
        "KIND",
    ),
]
Reference: TypeAlias = Annotated[
    Path | None, _option("Fit nothing, and apply this earlier result: an .h5ad, a .zarr, or its folder.", "PATH")
]
Search: TypeAlias = Annotated[str, _option("The search for correlated genes: auto, annoy or exact.", "HOW")]
Transform: TypeAlias = Annotated[str, _option("wrap, huber, sigmoid, spearman, pearson, or another transform.", "NAME")]
Scheduler: TypeAlias = Annotated[str | None, _option("Run on this Dask cluster.", "ADDRESS")]
OutputFolder: TypeAlias = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]
Kind: TypeAlias = Annotated[
    str, _option("What the values are: counts, intensities, logs, measures, none or auto.", "KIND", "--kind")
]


class Urgency(StrEnum):
    """The levels of findings at which a scan can be told to fail."""

    act = "act"
    look = "look"


@dataclass(frozen=True, kw_only=True)
class Command:
    """The options of every command."""

    force: Annotated[bool, Option("--force", "--overwrite", "-f", help="Replace earlier results.")] = False
    json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False
    quiet: Annotated[bool, Option("--quiet", "-q", help="Say only warnings and errors on standard error.")] = False
    jobs: Annotated[int | None, _option("The number of threads; by default all cores.", "N")] = None

    def options_in(self, options_class: Any) -> dict[str, Any]:
        """Return the options that are also fields of one of the library's options classes, by name."""
        return {field.name: getattr(self, field.name) for field in fields(options_class) if hasattr(self, field.name)}


@dataclass(frozen=True, kw_only=True)
class TableCommand(Command):
    """The options of a command that reads a table."""

    table: Annotated[Path, Argument(help="The table, in any supported format.", show_default=False)]
    seed: Annotated[int, _option("The seed. The same one gives the same result.", "N", min=0)] = ScalingDefaults.rng
    layer: Annotated[str | None, _option("The layer of an h5ad or zarr store to use.", "NAME")] = None
    samples_in: Annotated[
        str | None, _option("Where the samples are: columns or rows. By default it is inferred.", "WHERE")
    ] = None
    sep: Annotated[str | None, _option("The field separator: a character, tab or space.", "CHAR")] = None
    decimal: Annotated[str | None, _option("The decimal mark: . or ,", "MARK")] = None
    encoding: Annotated[str | None, _option("The text encoding, such as cp1252.", "NAME")] = None
    sheet: Annotated[str | None, _option("A workbook's sheet, or R object; by default the largest.", "NAME")] = None
    header_line: Annotated[int | None, _option("The header's line, counting from 1; 0 if there is none.", "N")] = None
    id_column: Annotated[str | None, _option("The column that names the rows; '' if none does.", "NAME")] = None
    annotation: Annotated[list[str] | None, _option("A column that is not data. Repeat it for more.", "NAME")] = None
    missing: Annotated[
        list[str] | None, _option("Another spelling of a missing value. Repeat it for more.", "TEXT")
    ] = None
    quantity: Annotated[str | None, _option("Which of each sample's quantities to read, such as TPM.", "NAME")] = None
    pivot: Annotated[
        tuple[str, str, str] | None,
        _option("The columns of a long table. Join several with +.", "SAMPLE VARIABLE VALUE"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class SheetCommand(TableCommand):
    """The options of a command that takes a sample sheet."""

    samples: Annotated[Path | None, _option("A sample sheet, with a row for each sample.", "FILE")] = None
    sample_column: Annotated[str | None, _option("The sheet's column that names the samples.", "NAME")] = None


@dataclass(frozen=True, kw_only=True)
class FlaggingCommand(TableCommand):
    """The options of a command that runs FastDDC."""

    published: Annotated[bool, Option("--published", help="Flag by FastDDC as published.")] = False
    search: Search = "auto"


@dataclass(frozen=True, kw_only=True)
class FilterCommand(TableCommand):
    """A command that reads one table and writes another."""

    output: Annotated[
        Path | None, _option("A .tsv or .csv file, perhaps .gz; by default standard output.", "FILE", "--output", "-o")
    ] = None
    prepare: Prepare = "none"


@dataclass(frozen=True, kw_only=True)
class CoexpressionCommand(SheetCommand):
    """The options of a command that also takes the counts of single cells."""

    kind: Annotated[str | None, _option("counts: rows are single cells. none: as they are.", "KIND", "--kind")] = None
    depth: Annotated[str | None, _column("The column of single cells' total counts.")] = None
    within: Annotated[
        list[str] | None, _column("A column of subjects or other groups to correlate within. Repeat it to cross more.")
    ] = None
    covariates: Annotated[
        list[str] | None, _column("A column to allow for, such as batch or age. Repeat it for more.")
    ] = None
    mask_var: Annotated[
        str | None, _option("Use only the genes of this Boolean column of var, such as highly_variable.", "NAME")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ScanCommand(SheetCommand, FlaggingCommand):
    """Check a table for deviating values, samples and batches, and write a report.

    It writes report.html, summary.json, flagged_cells.tsv, samples.tsv, result.h5ad, and wrapomics_mqc.json for
    MultiQC; and if the study has blanks or pooled QCs, features.tsv.

    \b
    Examples:
      wrapomics scan counts.tsv --samples sheet.xlsx --batch run --condition treatment -o results
      wrapomics scan proteinGroups.txt --fdr 0.1
      wrapomics scan patient.tsv --reference results -o patient
      wrapomics scan atlas.h5ad --pseudobulk donor --cell-type cell_type --batch run --condition disease
    """

    output: OutputFolder = Path("wrapomics-results")
    batch: Annotated[str | None, _column("Test the batches in this column of the sheet.")] = None
    condition: Annotated[list[str] | None, _column("A column of groups or a quantity. Repeat it for more.")] = None
    subject: Annotated[str | None, _column("The column of donors, if some have several samples.")] = None
    covariates: Annotated[
        list[str] | None, _column("A column to allow for, such as age. Repeat it for more. The sex is added unless ''.")
    ] = None
    pseudobulk: Annotated[str | None, _column("For single cells: the column of donors, whose cells are summed.")] = None
    cell_type: Annotated[str | None, _column("Scan each cell type of this column.")] = None
    order: Annotated[str | None, _column("The column of the run's order, to test for drift.")] = None
    qc: Annotated[str | None, _option("The label or column of the pooled QC samples.", "NAME")] = None
    blank: Annotated[list[str] | None, _option("A label or column of blanks. Repeat it for more.", "NAME")] = None
    reference: Reference = None
    report_column: Annotated[
        list[str] | None, _column("Show this column of the sheet in the report too. Repeat it for more.")
    ] = None
    prepare: Prepare = "auto"
    fdr: Annotated[float | None, _option("The false discovery rate in each sample; by default 0.05.", "RATE")] = None
    quantile: Annotated[float | None, _option("Instead, leave this share of clean values unflagged.", "Q")] = None
    fail_on: Annotated[
        Urgency | None, Option(help="End with status 3 if a finding is at least this urgent, after writing all files.")
    ] = None
    scheduler: Scheduler = None


@dataclass(frozen=True, kw_only=True)
class DemoCommand(Command):
    """Scan the bladder cancer data that ships with wrapomics, and correct its batches. It needs no network.

    It writes what scan writes, and cellmap.png. It replaces the results of an earlier demo.

    \b
    Example:
      wrapomics demo -o demo
    """

    output: OutputFolder = Path("wrapomics-demo")
    search: Search = "auto"


@dataclass(frozen=True, kw_only=True)
class ExportCommand(Command):
    """Hand a scanned study to limma: its values, its design, a script, and a paragraph of methods.

    Decide on labels and samples by editing design.tsv. Then Rscript differential.R writes differential.tsv. An atlas
    gets a folder for each cell type. With --force, an earlier design or script that differs is kept beside the new one.

    \b
    Example:
      wrapomics export results -o test
    """

    results: Annotated[Path, Argument(help="The folder that scan wrote, or its result.h5ad.", metavar="RESULTS")]
    output: OutputFolder = Path("wrapomics-export")
    cell_type: Annotated[str | None, _option("Export only this cell type of an atlas.", "LABEL")] = None


@dataclass(frozen=True, kw_only=True)
class WarmupCommand(Command):
    """Compile the kernels now, as in building an image, so that no later run waits for that.

    They are saved beside the package, or where NUMBA_CACHE_DIR says. That place may be read-only afterwards.

    \b
    Example:
      wrapomics warmup
    """


@dataclass(frozen=True, kw_only=True)
class ModulesCommand(CoexpressionCommand):
    """Find modules of co-expressed genes, and relate them to the traits of a sample sheet.

    It writes nodes.tsv and edges.tsv for Cytoscape, modules.gmt, eigengenes.tsv and result.h5ad; and if there are
    traits, module_traits.tsv and module_traits.png. With --reference it tests the modules of an earlier run, and writes
    module_preservation.tsv and module_preservation.png instead of edges.tsv.

    \b
    Examples:
      wrapomics modules counts.tsv --samples traits.xlsx -o modules
      wrapomics modules proteinGroups.txt --signed --min-size 10
      wrapomics modules second_cohort.tsv --reference modules -o preserved
      wrapomics modules cells.h5ad --within donor --mask-var highly_variable
    """

    output: OutputFolder = Path("wrapomics-modules")
    trait: Annotated[list[str] | None, _column("A column of the sheet; by default all. Repeat it for more.")] = None
    subject: Annotated[str | None, _column("Test traits over the donors in this column.")] = None
    reference: Reference = None
    prepare: Prepare = "auto"
    signed: Annotated[bool, Option("--signed", help="Join only genes that correlate positively.")] = False
    min_size: Annotated[int, _option("The least number of genes in a module.", "N")] = ModuleDefaults.min_size
    resolution: Annotated[float, _option("Higher values give more modules.", "X")] = ModuleDefaults.resolution
    merge_corr: Annotated[float, _option("Merge modules that correlate this much.", "R")] = ModuleDefaults.merge_corr
    min_membership: Annotated[
        float | None, _option("The least correlation of a gene with its module; 0.3, or none for cells.", "R")
    ] = None
    min_corr: Annotated[float, _option("Leave weaker edges out of edges.tsv.", "R", min=0, max=1)] = 0.0
    search: Search = ModuleDefaults.search


@dataclass(frozen=True, kw_only=True)
class WrapCommand(FilterCommand):
    """Pull each gene's outliers back towards its centre.

    \b
    Examples:
      wrapomics wrap expression.tsv -o wrapped.tsv
      wrapomics wrap counts.tsv --prepare counts | gzip > wrapped.tsv.gz
    """

    transform: Transform = ScalingDefaults.transform
    keep_missing: Annotated[bool, Option("--keep-missing", help="Do not fill gaps with the centre.")] = False


@dataclass(frozen=True, kw_only=True)
class CorrectCommand(SheetCommand, FilterCommand):
    """Remove batch effects, and write the corrected values as logs.

    \b
    Examples:
      wrapomics correct counts.tsv --samples sheet.tsv --batch run --condition treatment -o corrected.tsv
      wrapomics correct peaks.csv --samples sheet.tsv --batch plate --condition class --order injection
      wrapomics correct counts.tsv --samples sheet.tsv --batch site --batch kit --save-fit fit.h5ad -o corrected.tsv
      wrapomics correct patient.tsv --samples patient_sheet.tsv --reference fit.h5ad
    """

    batch: Annotated[
        list[str] | None, _column("A column of batches. Repeat it for more. One run needs only --order.")
    ] = None
    condition: Annotated[list[str] | None, _column("A column of biology to protect. Repeat it for more.")] = None
    order: Annotated[str | None, _column("Remove drift along this column.")] = None
    qc: Annotated[str | None, _option("The group or column of the pooled QC samples.", "NAME")] = None
    remove: Annotated[list[str] | None, _column("A quantity whose effect is removed too. Repeat it for more.")] = None
    reference_batch: Annotated[
        list[str] | None, _option("The batch that the others move to, for each --batch.", "LABEL")
    ] = None
    save_fit: Annotated[Path | None, _option("Also save an .h5ad file, for --reference.", "FILE")] = None
    reference: Reference = None
    prepare: Prepare = "auto"


@dataclass(frozen=True, kw_only=True)
class FillnaCommand(SheetCommand, FilterCommand):
    """Fill the gaps, and change nothing else.

    \b
    Examples:
      wrapomics fillna metabolites.csv -o filled.csv
      wrapomics fillna proteinGroups.txt --samples sheet.tsv --condition treatment -o filled.tsv
    """

    covariates: Annotated[
        list[str] | None,
        _column("A column of the sheet to respect. Repeat it for more.", "--condition", "--covariates"),
    ] = None
    gaps: Annotated[str, _option("random, low (below a detection limit) or auto.", "KIND")] = "auto"
    kind: Kind = "auto"


@dataclass(frozen=True, kw_only=True)
class ImputeCommand(FlaggingCommand, FilterCommand):
    """Replace flagged and missing values by FastDDC's predictions.

    It gives the table that pp.impute gives, in the units that it was given.

    \b
    Examples:
      wrapomics impute expression.tsv -o imputed.tsv
      wrapomics impute proteinGroups.txt --prepare intensities --fdr 0.05 -o imputed.tsv
    """

    quantile: Annotated[float, _option("The share of clean values to leave unflagged.", "Q")] = DEFAULT_QUANTILE
    fdr: Annotated[float | None, _option("Flag at this false discovery rate instead.", "RATE")] = None
    reference: Reference = None
    kind: Kind = "auto"


@dataclass(frozen=True, kw_only=True)
class CorrCommand(CoexpressionCommand, FilterCommand):
    """Write the robust correlations between genes.

    \b
    Examples:
      wrapomics corr panel.tsv -o correlations.tsv
      wrapomics corr expression.tsv --top 20 -o network.tsv
      wrapomics corr expression.tsv --samples sheet.csv --covariates batch --covariates age --top 20
      wrapomics corr cells.h5ad --within cell_type --top 20 -o network.tsv
    """

    transform: Transform = ScalingDefaults.transform
    search: Search = "auto"
    top: Annotated[int | None, _option("List each gene's K strongest, not all.", "K", min=1)] = None


@dataclass(frozen=True, kw_only=True)
class PairsCommand(CoexpressionCommand, FilterCommand):
    """Test all pairs of variables, in one table or between two, and write the most significant.

    The q-values allow for all pairs. Cytoscape imports the table as a network. The options on reading are about the
    first table. The second is joined to it by the names of the samples.

    \b
    Examples:
      wrapomics pairs counts.tsv --samples sheet.csv --covariates batch --covariates age -o pairs.tsv
      wrapomics pairs proteins.tsv metabolites.csv -o network.tsv
      wrapomics pairs counts.tsv --samples sheet.csv --trait weight --within donor
      wrapomics pairs counts.tsv --samples sheet.csv --between diagnosis
    """

    other: Annotated[Path | None, Argument(help="A second table of the same samples.", show_default=False)] = None
    trait: Annotated[list[str] | None, _column("Instead, a column of the sheet. Repeat it for more.")] = None
    between: Annotated[str | None, _column("A column of two groups. Test whether correlations differ.")] = None
    top: Annotated[int, _option("List at most so many pairs.", "N", min=1)] = PairDefaults.top
    fdr: Annotated[float, _option("The false discovery rate.", "RATE")] = PairDefaults.fdr
    transform: Transform = ScalingDefaults.transform
    scheduler: Scheduler = None
