"""The command-line options that several commands take, as annotations for typer."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option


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
