"""How large a file may be. docs/files.md states the same figures."""

from degrakit.exceptions import DataError

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_COLUMNS = 20_000
MAX_ROWS = 10_000_000
MAX_CELLS = 50_000_000
# The separator, the header and the sheet are looked for in this many leading rows.
SAMPLE_ROWS = 500


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that has reached this many rows and columns, if that is past a limit."""
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The file has more than the limit of {MAX_COLUMNS:,} columns. Save it with one row a reading."
        )
    if rows > MAX_ROWS:
        raise too_large(MAX_ROWS, "rows")
    if rows * columns > MAX_CELLS:
        raise too_large(MAX_CELLS, "cells")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise too_large(MAX_UNPACKED_BYTES, "bytes once unpacked")


def too_large(limit: int, what: str) -> DataError:
    """The refusal of a file that is past a limit."""
    return DataError(
        f"The file has more than the limit of {limit:,} {what}. "
        "Keep only the readings you need, or load it with pandas and pass the frame to fit."
    )
