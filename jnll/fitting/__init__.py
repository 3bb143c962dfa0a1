"""From runs to a model.

`outputs.py` takes a table's outputs one at a time to `one_output.py`. That hands a number to its method, whose default
is in `numbers/`, and a curve or a field to `places/`. Both hold runs out by `folds.py`, and weigh their candidates by
`stacking.py`.
"""
