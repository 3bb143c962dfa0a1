"""Telling binary files by their content, and reading xlsx and Parquet."""

import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jnll.errors import InputError
from jnll.io.tables.delimited import Row, padded
from jnll.io.tables.limits import require_within_limits
from jnll.io.tables.matlab import MATLAB_START, matlab_table
from jnll.io.tables.numpy_files import npy_table, npz_table
from jnll.io.tables.table import Table, table_of

LONGEST_LABEL = 200
_UNSTORED_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")


def binary_table(content: bytes, header: bool | None, decimal: str | None, sheet: str | None) -> Table | None:
    """The table, or None if the content is in none of these formats."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise InputError("The file is compressed. Unpack it first, or pipe it in and name the table -.")
    try:
        if content.startswith(b"PAR1\x15"):
            return _parquet(content)
        if content.startswith(b"\x93NUMPY"):
            return npy_table(content)
        if MATLAB_START.match(content):
            return matlab_table(content)
        if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        archive = zipfile.ZipFile(io.BytesIO(content))
        require_within_limits(unpacked_bytes=sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            unstored = any(_UNSTORED_FORMULA.search(archive.read(name)) for name in sheets)
            return _xlsx(content, unstored, header, decimal, sheet)
        return npz_table(archive)
    except InputError:
        raise
    except Exception as error:  # each of these libraries has its own errors for a damaged file
        raise InputError(f"The file is damaged: {error}") from None


def _extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"This file needs {package}, from the extra jnll[{extra}]: pip install {package}") from None


def _xlsx(content: bytes, unstored: bool, header: bool | None, decimal: str | None, sheet: str | None) -> Table:
    """`unstored` says that some formulas have no value. They are read as text, so that they cannot pass for empty."""

    def load(data_only: bool) -> Any:
        return _extra("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)

    book = load(data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"There is no sheet {sheet!r}. The sheets are {', '.join(book.sheetnames)}.")

    def rows(page: Any) -> Iterator[Row]:
        versions, width = [page, *([load(data_only=False)[page.title]] if unstored else [])], 0
        for version in versions:
            version.reset_dimensions()  # the size that a sheet claims is often wrong
        for line, both in enumerate(
            zip(*(version.iter_rows(values_only=True) for version in versions), strict=True), 1
        ):
            require_within_limits(rows=line)
            values = (formula if value is None else value for value, formula in zip(both[0], both[-1], strict=True))
            cells = ["" if value is None else str(value) for value in values]
            width = max(width, len(cells))
            if any(cells):
                is_comment = cells[0].startswith("# ") and not any(cells[1:])
                yield Row(line, padded(map(str.strip, cells), width), is_comment)

    def has_numbers(page: Any) -> bool:
        return any(
            sum(isinstance(value, int | float) for value in row) > 1
            for row in page.iter_rows(max_row=50, max_col=50, values_only=True)
        )

    pages = [book[sheet]] if sheet else [page for page in book.worksheets if has_numbers(page)] or book.worksheets[:1]
    if len(pages) > 1:
        raise InputError(
            f"Several sheets hold numbers: {', '.join(page.title for page in pages)}. Pick one with --sheet."
        )
    table = table_of(lambda: rows(pages[0]), False, header, decimal)
    return replace(table, notes=[f"The sheet is {pages[0].title}.", *table.notes], place="row")


def _parquet(content: bytes) -> Table:
    parquet, types = _extra("pyarrow.parquet", "parquet"), _extra("pyarrow.types", "parquet")
    file = parquet.ParquetFile(io.BytesIO(content))
    groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
    rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
    require_within_limits(rows, file.metadata.num_columns, sum(group.total_byte_size for group in groups))
    names = file.schema_arrow.names
    values = np.full((rows, len(names)), np.nan)
    is_text = np.zeros(values.shape, bool)
    unreadable = {}
    for j, column in enumerate(file.schema_arrow):
        if any(test(column.type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)):
            values[:, j] = file.read([column.name], use_threads=False)[0].cast("float64", safe=False).to_numpy()
        else:  # not unpacked whole, since a small dictionary of strings can stand for a huge column
            is_text[:, j], unreadable[j] = True, (1, str(column.type))

    def typed(column: int) -> Iterator[str]:
        for batch in file.iter_batches(256, columns=[names[column]], use_threads=False):
            yield from ("" if cell is None else str(cell)[:LONGEST_LABEL] for cell in batch[0].to_pylist())

    return Table(names, values, is_text, np.arange(1, rows + 1), [], unreadable, place="row", cells=typed)
