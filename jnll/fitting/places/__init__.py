"""The default fit of an output with places: a curve, whose places lie along an axis, or a field of plain columns.

`fit.py` has the steps. Its candidates are the principal `components.py` in some `bases.py`, and along an axis the
`network.py`. `band.py` scales the interval, and `predictor.py` puts them together. `models.py` is what users meet, and
`feature_fit.py` gives the model of one number in a curve.
"""
