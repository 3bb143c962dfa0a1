"""What the what-if panel has on the screen, and what a page's tables say."""

import numpy as np

A4 = 718  # pixels, within margins of 10 mm
CUT_OFF = """(selector) => [...document.querySelectorAll(selector)]
    .filter((one) => one.getBoundingClientRect().right > innerWidth + 1).map((one) => one.outerHTML)"""


def typed(tab):
    return np.array([float(field.input_value().replace(",", ".")) for field in tab.locator(".input").all()])


def rows_of(place):
    """Those of the first table in a part of the page, as cells by their headings."""
    texts = "(table) => [...table.rows].map((row) => [...row.cells].map((cell) => cell.textContent))"
    header, *rows = place.locator("table").first.evaluate(texts)
    return [dict(zip(header, row, strict=True)) for row in rows]


def shown(tab):
    return [float(text) for text in tab.locator("output").all_text_contents() if text]
