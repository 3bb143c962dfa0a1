"""Outputs that are fields on meshes: their cells, their runs, and the places that stand for them in a fit."""
