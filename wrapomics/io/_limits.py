"""How large a file may be. The limits lie far above real use, and stop a damaged or hostile file early."""

from __future__ import annotations

from .._runtime.memory import format_bytes

MOST_TEXT = 16 * 10**9  # bytes, once decompressed
MOST_RATIO, ANY_RATIO_BELOW = 400, 200 * 10**6  # of decompressed to compressed size
LONGEST_LINE = 32 * 10**6  # bytes
LONGEST_SIDE = 10**9  # rows or columns that a file declares
MOST_VALUES = 4 * 10**9  # that a text file declares
MOST_WORKBOOK_CELLS = 10**8


def check_expansion(size: int, on_disk: int) -> None:
    """Refuse text of this size."""
    if size > MOST_TEXT:
        raise ValueError(
            f"It holds over {format_bytes(MOST_TEXT)} of text, which is the limit. Convert it to h5ad or zarr."
        )
    if size > max(MOST_RATIO * on_disk, ANY_RATIO_BELOW):
        raise ValueError(
            f"Its decompressed size is over {MOST_RATIO} times its {format_bytes(on_disk)}, which is the limit. "
            "If it really is a table, decompress it first."
        )


def check_declared(rows: int, columns: int, values: int) -> None:
    """Refuse a shape before any room is made for it."""
    if max(rows, columns) > LONGEST_SIDE or values > MOST_VALUES:
        raise ValueError(
            f"It declares a shape of {rows} x {columns} with {values:,} values. The limit is {LONGEST_SIDE:,} "
            f"rows or columns, and {MOST_VALUES:,} values."
        )
