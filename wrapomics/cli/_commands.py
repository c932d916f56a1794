"""The commands, as far as their help needs them.

A command is a dataclass whose fields are its options, and whose docstring is its help. typer builds it by keyword
from the command line. The work is in other modules, which only a run imports, so help and mistakes load no analysis.
"""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

# The command-line options that several commands take, as annotations for typer.


def _option(text: str, metavar: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, metavar=metavar, **more)


Table: TypeAlias = Annotated[Path, Argument(help="The table, in any supported format.", show_default=False)]
Samples: TypeAlias = Annotated[Path | None, _option("A sample sheet, with a row for each sample.", "FILE")]
SampleColumn: TypeAlias = Annotated[str | None, _option("The sheet's column that names the samples.", "NAME")]
Layer: TypeAlias = Annotated[str | None, _option("The layer of an h5ad or zarr store to use.", "NAME")]
Prepare: TypeAlias = Annotated[
    str,
    _option(
        "counts: filter, normalise and log. intensities: log. betas: M-values. logs, log2, ln, log10, measures: say "
        "what the values are. none: leave alone. auto: decide.",
        "KIND",
    ),
]
CountsKind: TypeAlias = Annotated[
    str | None,
    Option("--kind", help="counts: the rows are single cells. none: as they are.", metavar="KIND"),
]
Depth: TypeAlias = Annotated[str | None, _option("The column of single cells' total counts.", "NAME")]
Within: TypeAlias = Annotated[
    list[str] | None, _option("A column of cells' groups to take out. Repeat it for more.", "NAME")
]
MaskVar: TypeAlias = Annotated[
    str | None, _option("Use only the genes of this Boolean column of var, such as highly_variable.", "NAME")
]
Reference: TypeAlias = Annotated[
    Path | None, _option("Fit nothing, and apply this earlier result: an .h5ad, a .zarr, or its folder.", "PATH")
]
Published: TypeAlias = Annotated[bool, Option("--published", help="Flag by FastDDC as published.")]
Quantile: TypeAlias = Annotated[float | None, _option("The share of clean values to leave unflagged.", "Q")]
Fdr: TypeAlias = Annotated[float | None, _option("Flag at this false discovery rate instead.", "RATE")]
Search: TypeAlias = Annotated[str, _option("The search for correlated genes: auto, annoy or exact.", "HOW")]
Transform: TypeAlias = Annotated[str, _option("wrap, huber, sigmoid, spearman, pearson, or another transform.", "NAME")]
Seed: TypeAlias = Annotated[int, _option("The seed. The same one gives the same result.", "N", min=0)]
Jobs: TypeAlias = Annotated[int | None, _option("The number of threads; by default all cores.", "N")]
Force: TypeAlias = Annotated[bool, Option("--force", "--overwrite", "-f", help="Replace earlier results.")]
Json: TypeAlias = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Quiet: TypeAlias = Annotated[
    bool, Option("--quiet", "-q", help="Say nothing on standard error but warnings and errors.")
]
OutputTable: TypeAlias = Annotated[
    Path | None, _option("A .tsv or .csv file, perhaps .gz; by default standard output.", "FILE", "--output", "-o")
]
OutputFolder: TypeAlias = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]

SamplesIn: TypeAlias = Annotated[str | None, _option("Where the samples are: columns (the default) or rows.", "WHERE")]
Sep: TypeAlias = Annotated[str | None, _option("The field separator: a character, tab or space.", "CHAR")]
Decimal: TypeAlias = Annotated[str | None, _option("The decimal mark: . or ,", "MARK")]
Encoding: TypeAlias = Annotated[str | None, _option("The text encoding, such as cp1252.", "NAME")]
Sheet: TypeAlias = Annotated[
    str | None, _option("The sheet of a workbook, or R object; by default the largest.", "NAME")
]
HeaderLine: TypeAlias = Annotated[
    int | None, _option("The line of the header, counting from 1; 0 if there is none.", "N")
]
IdColumn: TypeAlias = Annotated[str | None, _option("The column that names the rows; '' if none does.", "NAME")]
Annotation: TypeAlias = Annotated[list[str] | None, _option("A column that is not data. Repeat it for more.", "NAME")]
Quantity: TypeAlias = Annotated[str | None, _option("Which of each sample's quantities to read, such as TPM.", "NAME")]
Pivot: TypeAlias = Annotated[
    tuple[str, str, str] | None, _option("The columns of a long table.", "SAMPLE VARIABLE VALUE")
]
Missing: TypeAlias = Annotated[
    list[str] | None, _option("Another spelling of a missing value. Repeat it for more.", "TEXT")
]


_Kind: TypeAlias = Annotated[
    str,
    Option("--kind", help="What the values are: counts, intensities, logs, measures, none or auto.", metavar="KIND"),
]


class Urgency(StrEnum):
    """The levels of findings at which a scan can be told to fail."""

    act = "act"
    look = "look"


@dataclass(frozen=True, kw_only=True)
class Command:
    """The options of every command."""

    force: Force = False
    json: Json = False
    quiet: Quiet = False
    jobs: Jobs = None


@dataclass(frozen=True, kw_only=True)
class TableCommand(Command):
    """The options of a command that reads a table."""

    table: Table
    seed: Seed = 0
    layer: Layer = None
    samples_in: SamplesIn = None
    sep: Sep = None
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    header_line: HeaderLine = None
    id_column: IdColumn = None
    annotation: Annotation = None
    missing: Missing = None
    quantity: Quantity = None
    pivot: Pivot = None


@dataclass(frozen=True, kw_only=True)
class FlaggingCommand(TableCommand):
    """The options of a command that runs FastDDC."""

    published: Published = False
    quantile: Quantile = 0.99
    fdr: Fdr = None
    search: Search = "auto"


@dataclass(frozen=True, kw_only=True)
class FilterCommand(TableCommand):
    """A command that reads one table and writes another."""

    output: OutputTable = None
    prepare: Prepare = "none"


@dataclass(frozen=True, kw_only=True)
class SheetFilterCommand(FilterCommand):
    """A filter that takes a sample sheet."""

    samples: Samples = None
    sample_column: SampleColumn = None


@dataclass(frozen=True, kw_only=True)
class CoexpressionCommand(TableCommand):
    """The options of a command that also takes the counts of single cells."""

    kind: CountsKind = None
    depth: Depth = None
    within: Within = None
    mask_var: MaskVar = None


@dataclass(frozen=True, kw_only=True)
class ScanCommand(FlaggingCommand):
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
    samples: Samples = None
    sample_column: SampleColumn = None
    batch: Annotated[str | None, Option(help="Test the batches in this column of the sheet.", metavar="NAME")] = None
    condition: Annotated[
        list[str] | None, Option(help="A column of biological groups. Repeat it for more.", metavar="NAME")
    ] = None
    subject: Annotated[
        str | None, Option(help="The column of donors, if some have several samples.", metavar="NAME")
    ] = None
    pseudobulk: Annotated[
        str | None, Option(help="For single cells: the column of donors, whose cells are summed.", metavar="NAME")
    ] = None
    cell_type: Annotated[str | None, Option(help="Scan each cell type of this column.", metavar="NAME")] = None
    order: Annotated[str | None, Option(help="The column of the run's order, to test for drift.", metavar="NAME")] = (
        None
    )
    qc: Annotated[str | None, Option(help="The label or column of the pooled QC samples.", metavar="NAME")] = None
    blank: Annotated[
        list[str] | None, Option(help="A label or column of blanks. Repeat it for more.", metavar="NAME")
    ] = None
    reference: Reference = None
    report_column: Annotated[
        list[str] | None,
        Option(help="Show this column of the sheet in the report too. Repeat it for more.", metavar="NAME"),
    ] = None
    prepare: Prepare = "auto"
    fdr: Annotated[
        float | None, Option(help="The false discovery rate within each sample; by default 0.05.", metavar="RATE")
    ] = None
    quantile: Annotated[
        float | None, Option(help="Instead, leave this share of clean values unflagged.", metavar="Q")
    ] = None
    fail_on: Annotated[
        Urgency | None, Option(help="End with status 3 if a finding is at least this urgent, after writing all files.")
    ] = None
    scheduler: Annotated[str | None, Option(help="Run on this Dask cluster.", metavar="ADDRESS")] = None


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
    samples: Samples = None
    sample_column: SampleColumn = None
    trait: Annotated[
        list[str] | None, Option(help="A column of the sheet; by default all. Repeat it for more.", metavar="NAME")
    ] = None
    subject: Annotated[str | None, Option(help="Test traits over the donors in this column.", metavar="NAME")] = None
    reference: Reference = None
    prepare: Prepare = "auto"
    signed: Annotated[bool, Option("--signed", help="Put together only genes that correlate positively.")] = False
    min_size: Annotated[int, Option(help="The least number of genes in a module.", metavar="N")] = 30
    resolution: Annotated[float, Option(help="Higher values give more modules.", metavar="X")] = 1.0
    merge_corr: Annotated[float, Option(help="Merge modules that correlate this much.", metavar="R")] = 0.85
    min_membership: Annotated[
        float,
        Option(help="The least correlation of a gene with its module. With --kind, 0.3 means none.", metavar="R"),
    ] = 0.3
    min_corr: Annotated[float, Option(help="Leave weaker edges out of edges.tsv.", metavar="R", min=0, max=1)] = 0.0
    search: Search = "exact"


@dataclass(frozen=True, kw_only=True)
class WrapCommand(FilterCommand):
    """Pull each gene's outliers back towards its centre.

    \b
    Examples:
      wrapomics wrap expression.tsv -o wrapped.tsv
      wrapomics wrap counts.tsv --prepare counts | gzip > wrapped.tsv.gz
    """

    transform: Transform = "wrap"
    keep_missing: Annotated[bool, Option("--keep-missing", help="Do not fill gaps with the centre.")] = False


@dataclass(frozen=True, kw_only=True)
class CorrectCommand(SheetFilterCommand):
    """Remove batch effects, and write the corrected values as logs.

    \b
    Examples:
      wrapomics correct counts.tsv --samples sheet.tsv --batch run --condition treatment -o corrected.tsv
      wrapomics correct peaks.csv --samples sheet.tsv --batch plate --condition class --order injection
      wrapomics correct counts.tsv --samples sheet.tsv --batch site --batch kit --save-fit fit.h5ad -o corrected.tsv
      wrapomics correct patient.tsv --samples patient_sheet.tsv --reference fit.h5ad
    """

    batch: Annotated[
        list[str] | None,
        Option(help="A column of batches. Repeat it for more. One run needs only --order.", metavar="NAME"),
    ] = None
    condition: Annotated[
        list[str] | None, Option(help="A column of biology to protect. Repeat it for more.", metavar="NAME")
    ] = None
    order: Annotated[str | None, Option(help="Remove drift along this column.", metavar="NAME")] = None
    qc: Annotated[str | None, Option(help="The group or column of the pooled QC samples.", metavar="NAME")] = None
    remove: Annotated[
        list[str] | None, Option(help="A quantity whose effect is removed too. Repeat it for more.", metavar="NAME")
    ] = None
    reference_batch: Annotated[
        list[str] | None, Option(help="The batch that the others move to, for each --batch.", metavar="LABEL")
    ] = None
    save_fit: Annotated[Path | None, Option(help="Also save an .h5ad file, for --reference.", metavar="FILE")] = None
    reference: Reference = None
    prepare: Prepare = "auto"


@dataclass(frozen=True, kw_only=True)
class FillnaCommand(SheetFilterCommand):
    """Fill the gaps, and change nothing else.

    \b
    Examples:
      wrapomics fillna metabolites.csv -o filled.csv
      wrapomics fillna proteinGroups.txt --samples sheet.tsv --condition treatment -o filled.tsv
    """

    covariates: Annotated[
        list[str] | None,
        Option(
            "--condition",
            "--covariates",
            help="A column of the sheet to respect. Repeat it for more.",
            metavar="NAME",
        ),
    ] = None
    gaps: Annotated[str, Option(help="random, low (below a detection limit) or auto.", metavar="KIND")] = "auto"
    kind: _Kind = "auto"


@dataclass(frozen=True, kw_only=True)
class ImputeCommand(FlaggingCommand, FilterCommand):
    """Replace flagged and missing values by FastDDC's predictions.

    It gives the table that pp.impute gives, in the units that it was given.

    \b
    Examples:
      wrapomics impute expression.tsv -o imputed.tsv
      wrapomics impute proteinGroups.txt --prepare intensities --fdr 0.05 -o imputed.tsv
    """

    reference: Reference = None
    kind: _Kind = "auto"


@dataclass(frozen=True, kw_only=True)
class CorrCommand(CoexpressionCommand, SheetFilterCommand):
    """Write the robust correlations between genes.

    \b
    Examples:
      wrapomics corr panel.tsv -o correlations.tsv
      wrapomics corr expression.tsv --top 20 -o network.tsv
      wrapomics corr cells.h5ad --within cell_type --top 20 -o network.tsv
    """

    transform: Transform = "wrap"
    search: Search = "auto"
    top: Annotated[int | None, Option(help="List each gene's K strongest, not all.", metavar="K", min=1)] = None
