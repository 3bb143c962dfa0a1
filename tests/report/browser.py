"""What the what-if panel has on the screen."""

import numpy as np


def typed(tab):
    return np.array([float(field.input_value().replace(",", ".")) for field in tab.locator(".input").all()])


def shown(tab):
    return [float(text) for text in tab.locator("output").all_text_contents() if text]
