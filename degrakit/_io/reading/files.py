"""From a file in any format to its table."""

import gzip
import io
import os
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd

from degrakit._io.reading import limits
from degrakit._io.reading.delimited import find_separator, split_rows
from degrakit._io.reading.encoding import check_agreement, decode
from degrakit._io.reading.grid import Grid, build_grid
from degrakit._io.reading.options import Options
from degrakit._io.reading.table import Table, find_table
from degrakit._io.reading.workbook import as_shown, library, read_workbook, readable
from degrakit.exceptions import DataError


def load_table(path: str | os.PathLike[str], options: Options) -> tuple[Table, dict[str, Any]]:
    """The table in the file, and the choices that are about the file's form."""
    data = _read(path)
    if data.startswith(b"\x1f\x8b"):
        with readable("gzip"), gzip.open(io.BytesIO(data)) as packed:
            # Seeking unpacks without keeping anything, so a refusal needs no memory.
            limits.check_unpacked(packed.seek(limits.MAX_UNPACKED_BYTES + 1))
            packed.seek(0)
            data = packed.read()
    if data.startswith((b"%PDF-", b"\x89PNG", b"\xff\xd8\xff")):
        raise DataError("The file is a PDF or a picture. Save the readings as CSV or xlsx.")
    sheet = encoding = separator = None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid, sheet = read_workbook(data, options)
        table = find_table(grid, options, None)
    elif data.startswith(b"PAR1\x15"):
        table = find_table(_read_parquet(data, options), replace(options, header_line=1), None)
    else:
        text, encodings = decode(data, options.encoding)
        text, encoding = text.removeprefix("\ufeff"), encodings[0]
        separator = options.separator or find_separator(text)
        table = find_table(build_grid(split_rows(text, separator), options.na_values), options, separator)
        if len(encodings) > 1:
            header = [table.header_line] if table.header_line else []
            check_agreement(data, encodings, header + table.columns[0].lines.tolist())
    form = {"sheet": sheet, "encoding": encoding, "separator": separator}
    decimal = options.decimal or table.header.notation.seen or "."
    return table, form | {"decimal": decimal, "header_line": table.header_line or False}


def _read(path: str | os.PathLike[str]) -> bytes:
    """A pipe or a device declares no size, so the bytes are counted as they come too."""
    data = bytearray()
    with open(os.path.expanduser(path), "rb") as file:
        while max(os.fstat(file.fileno()).st_size, len(data)) <= limits.MAX_FILE_BYTES:
            if not (chunk := file.read(1 << 20)):
                return bytes(data)
            data += chunk
    raise limits.too_large(limits.MAX_FILE_BYTES, "bytes")


def _read_parquet(data: bytes, options: Options) -> Grid:
    parquet = library("pyarrow.parquet", "parquet")
    with readable("Parquet"):
        about = parquet.read_metadata(io.BytesIO(data))
        limits.check_shape(about.num_rows, about.num_columns)
        limits.check_unpacked(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)))
        if any(about.schema.column(at).max_repetition_level for at in range(about.num_columns)):
            raise DataError("The file has lists in its cells. Save it with one row a reading.")
        # As a dictionary, a long text that fills a column is held once.
        frame = parquet.ParquetFile(io.BytesIO(data), read_dictionary=about.schema.names).read().to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    rows = chain([frame.columns], frame.itertuples(index=False, name=None))
    cells = (["" if pd.isna(cell) else as_shown(cell, "") for cell in row] for row in rows)
    return build_grid(enumerate(cells, 1), options.na_values)
