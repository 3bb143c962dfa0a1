"""How large a table may be. Each limit is checked before the memory for it is taken."""

from jnll.errors import InputError

MOST_BYTES = 2**30  # of a file, and of what a compressed file unpacks to
MOST_ROWS = 5_000_000
MOST_COLUMNS = 5_000
MOST_CELLS = 100_000_000
MOST_LINE_LENGTH = 1_000_000


def require_within_limits(rows: int = 0, columns: int = 0, unpacked_bytes: int = 0) -> None:
    sizes = {
        "columns": (columns, MOST_COLUMNS),
        "rows": (rows, MOST_ROWS),
        "cells": (rows * columns, MOST_CELLS),
        "bytes once unpacked": (unpacked_bytes, MOST_BYTES),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise InputError(f"The table has {size:,} {what}, past the limit of {most:,}.")
