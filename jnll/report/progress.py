"""The progress bar."""

import sys

from tqdm import tqdm


def progress_bar(total: int, unit: str, wanted: bool, title: str = "Fitting") -> tqdm:
    """Visible in a terminal or a notebook, and not when piped."""
    visible = wanted and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(total=total, unit=unit, desc=title, leave=False, disable=not visible)
