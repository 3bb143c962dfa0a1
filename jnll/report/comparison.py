"""The result of `compare`, as a table."""

import csv
import io
import json
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from jnll.io.text_out import as_written, printable
from jnll.numerics.digits import in_figures

COLUMNS = ("method", "rows", "error", "lowest", "highest", "coverage", "seconds", "reason")
HEADINGS = ("Method", "Rows", "Error %", "Over seeds", "Coverage %", "Seconds", "Note")


@dataclass(frozen=True, repr=False)
class Comparison:
    """`cells` has a dictionary per method, row count and seed. Errors and coverage are fractions."""

    cells: tuple[dict[str, Any], ...]

    def lines(self) -> list[dict[str, Any]]:
        """Per method and row count: medians over the seeds, the range of the error, and why any fit failed."""
        lines = []
        for rows, method in dict.fromkeys((cell["rows"], cell["method"]) for cell in self.cells):
            cells = [cell for cell in self.cells if (cell["rows"], cell["method"]) == (rows, method)]
            line = dict.fromkeys(COLUMNS) | {"method": method, "rows": rows}
            for name in ("error", "coverage", "seconds"):
                if values := [cell[name] for cell in cells if name in cell]:
                    line[name] = float(np.median(values))
                    line |= {"lowest": min(values), "highest": max(values)} if name == "error" else {}
            if reasons := [cell["reason"] for cell in cells if "reason" in cell]:
                line["reason"] = (
                    f"Failed on {len(reasons)} of {len(cells)} seeds: " * (len(reasons) < len(cells)) + reasons[0]
                )
            lines.append(line)
        return lines

    def to_json(self) -> str:
        return json.dumps({"lines": self.lines(), "cells": self.cells}, indent=2)

    def to_csv(self) -> str:
        stream = io.StringIO()
        lines = (
            [as_written(cell) if isinstance(cell, str) else cell for cell in line.values()] for line in self.lines()
        )
        csv.writer(stream, lineterminator="\n").writerows([COLUMNS, *lines])
        return stream.getvalue()

    def plot(self, ax: Any = None) -> Any:
        """The error against the rows, with its range over the seeds, on a matplotlib `Axes`."""
        from jnll.report.axes import labelled, new_axes

        ax, lines = new_axes(ax), sorted(self.lines(), key=lambda line: line["rows"])
        for method in dict.fromkeys(line["method"] for line in lines):
            if own := [line for line in lines if line["method"] == method and line["error"] is not None]:
                rows, *errors = np.array([[line[name] for name in COLUMNS[1:5]] for line in own]).T
                (curve,) = ax.loglog(rows, 100 * errors[0], "o-", label=printable(str(method)))
                ax.vlines(rows, 100 * errors[1], 100 * errors[2], color=curve.get_color(), alpha=0.5)
        sizes = sorted({line["rows"] for line in lines})
        ax.set_xticks(sizes, map(str, sizes))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        return labelled(ax, "training rows", "error, % of the standard deviation", legend=bool(ax.lines))

    def text_cells(self) -> list[tuple[str, ...]]:
        """The headings, and then each line in words."""

        def shown(number: float | None, factor: int = 100) -> str:
            return "" if number is None else in_figures(factor * number, 3)

        return [HEADINGS] + [
            (
                *(printable(str(line[name])) for name in ("method", "rows")),
                shown(line["error"]),
                "" if line["error"] is None else f"{shown(line['lowest'])} to {shown(line['highest'])}",
                shown(line["coverage"]),
                shown(line["seconds"], 1),
                printable(line["reason"] or ""),
            )
            for line in self.lines()
        ]

    def __repr__(self) -> str:
        lines = self.text_cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        head, *body = ([escape(cell) for cell in line] for line in self.text_cells())
        rows = "".join(f"<tr><td>{'</td><td>'.join(line)}</td></tr>" for line in body)
        return f'<table class="tex2jax_ignore mathjax_ignore"><tr><th>{"</th><th>".join(head)}</th></tr>{rows}</table>'
