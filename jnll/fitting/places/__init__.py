"""The default fit of an output with places: a curve, a field on a mesh, or a field of plain columns.

`fit.py` has the steps. Its candidates are the principal `components.py` in some `bases.py`, and where the places have
coordinates, the `network.py`. `band.py` scales the interval, and `predictor.py` puts them together. `extension.py`
takes that from the places of a field's fit to any others, and `geometry.py` describes how its part changes.
`models.py` and `field_model.py` are what users meet, and `feature_fit.py` gives the model of one number in them.
"""
