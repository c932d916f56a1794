"""How large a file may be. The limits lie far above real use, and stop a damaged or hostile file early."""

from __future__ import annotations

from ..._runtime.memory import check_memory, format_bytes
from .errors import FileContentError

MAX_TEXT_BYTES = 16 * 10**9  # bytes, once decompressed
MAX_COMPRESSION_RATIO = 400  # of decompressed to compressed size
ANY_RATIO_BELOW = 200 * 10**6  # bytes, once decompressed
MAX_LINE_BYTES = 32 * 10**6  # bytes
MAX_SIDE = 10**9  # rows or columns that a file declares
MAX_VALUES = 4 * 10**9  # that a file declares
MAX_WORKBOOK_CELLS = 10**8  # not tuned
MAX_COLUMNS = 900_000  # of a text table; Illumina's largest methylation array before 2023 has 866,000 probes
MAX_SHEET_ROWS = 500_000  # not tuned
_NAME_BYTES = 120  # of a short name as Python's text, with its places in a list, an index and a hash table


def check_columns(count: int) -> None:
    """Raise if a line has too many fields."""
    if count > MAX_COLUMNS:
        raise FileContentError(
            f"It has a line of {count:,} fields, and the limit is {MAX_COLUMNS:,}. Save it with the variables in rows, "
            "or as h5ad."
        )


def check_expansion(size: int, on_disk: int) -> None:
    """Raise if text of this ``size`` is too large, in itself or beside the file that it was decompressed from."""
    if size > MAX_TEXT_BYTES:
        raise FileContentError(
            f"It holds over {format_bytes(MAX_TEXT_BYTES)} of text, which is the limit. Convert it to h5ad or zarr."
        )
    if size > max(MAX_COMPRESSION_RATIO * on_disk, ANY_RATIO_BELOW):
        raise FileContentError(
            f"Its decompressed size is over {MAX_COMPRESSION_RATIO} times its {format_bytes(on_disk)}, which is "
            "the limit. If it really is a table, decompress it first."
        )


def check_declared(rows: int, columns: int, values: int) -> None:
    """Raise if a file declares too large a shape, before any memory is allocated for it."""
    if max(rows, columns) > MAX_SIDE or values > MAX_VALUES:
        raise FileContentError(
            f"It declares a shape of {rows} x {columns} with {values:,} values. The limit is {MAX_SIDE:,} "
            f"rows or columns, and {MAX_VALUES:,} values."
        )


def check_shape(rows: int, columns: int, values: int) -> None:
    """Raise if a declared table is past the limits, or if its stored ``values`` and its names cannot fit in memory."""
    check_declared(rows, columns, values)
    size = 16 * values + _NAME_BYTES * (rows + columns)  # the values are held as they were read, and as they are kept
    check_memory(size, f"Its table of {rows:,} x {columns:,}", "Use a larger machine, or save a part of it.")
