"""The model file's schema: which parts a file may hold, and the keys of each.

The tags and keys are the format, and the classes are not. If a class's field is renamed, its key stays and `renamed`
records the new name. A new key needs a default in its class, for the files that lack it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from jnll.data.blind_spots import BlindSpots
from jnll.data.conditions import Condition
from jnll.data.curves import Axis
from jnll.data.fields.cells import Cells
from jnll.data.fields.places import Places, Sites
from jnll.data.fields.runs import Fields
from jnll.data.leverage import Leverage
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.expressions.tree import Node
from jnll.fitting.numbers.blend import Blend, Ensemble
from jnll.fitting.places.band import Band
from jnll.fitting.places.bases import AlignedBasis, Basis, LogBasis
from jnll.fitting.places.extension import FieldPredictor
from jnll.fitting.places.feature_predictor import CurveFeature
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.gaps import GapFiller
from jnll.fitting.places.models import CurveModel, MixedModel
from jnll.fitting.places.network import CurveNetwork
from jnll.fitting.places.predictor import Mean, PlacesPredictor, PlacesSum
from jnll.gp import kriging
from jnll.gp.edges.classifier import Edge, Level
from jnll.gp.edges.switch import Switch
from jnll.gp.ensemble import ActiveCoordinate, ProcessEnsemble, Unwarp
from jnll.gp.fidelity import LevelNoise, Scaled
from jnll.gp.gradient_error import GradientError
from jnll.gp.indicators import Indicators
from jnll.gp.kernels.base import Sum
from jnll.gp.kernels.polynomial import Polynomial
from jnll.gp.kernels.radial import Profile, Ridge, Stationary
from jnll.gp.noise import ConstantNoise, VaryingNoise
from jnll.gp.posterior import Draw, Posterior
from jnll.gp.process import Process
from jnll.gp.reach import Reach
from jnll.gp.regimes import Regimes
from jnll.gp.state import ChainEnds
from jnll.gp.stated_noise import StatedNoise
from jnll.gp.suspects import Doubted, Feature, Nearness, Suspects
from jnll.gp.warps import Warp
from jnll.io import format1
from jnll.model.bounded import Bounded, Limits
from jnll.model.chart import Chart
from jnll.model.conditional import Conditional
from jnll.model.constant import Constant
from jnll.model.diagnostics import Diagnostics, History
from jnll.model.findings import Findings
from jnll.model.finest import AtLevel
from jnll.model.formula import Arithmetic, Formula
from jnll.model.maps import Chain, Diagonal, Linear
from jnll.model.memory import Memory
from jnll.model.mixture import Mixture, Weights
from jnll.model.model import Model, Record
from jnll.model.scaling import Scaling
from jnll.model.stack import Stack
from jnll.model.weighted_sum import WeightedSum
from jnll.model.wrapped import Circle, Wrapped
from jnll.nll.additive import Additive
from jnll.nll.level_set import Leading, LevelSet
from jnll.nll.links.base import Standardised
from jnll.nll.links.local import LocalCurve
from jnll.nll.links.network import NetworkCurve
from jnll.nll.links.polynomial import PolynomialCurve
from jnll.nll.links.spline import SplineCurve
from jnll.nll.network import Network
from jnll.nll.residuals import Residuals
from jnll.nll.revnet import TrainedRevNet
from jnll.numerics.precision import Precise

VERSION = 5


class Entry(NamedTuple):
    kind: type
    keys: str  # separated by spaces
    renamed: Mapping[str, str] = {}  # from a key to the class's field, where they differ

    def fields(self) -> dict[str, str]:
        return {key: self.renamed.get(key, key) for key in self.keys.split()}


_DIAGNOSTICS = """method error error_source held_out value_noise gradient_noise history eigenvalues eigenvalue_ranges
    warnings interrupted q2 held_out_rows held_out_coordinates held_out_sensitivity verdicts clustered cheap_weight
    findings expected_q2 chains_agree map_weight weights settings unheld_settings memory
    held_out_inputs whole_q2 rms_error expected_rms_error cheap_error_ratios"""
_FINDINGS = """limits runs_on_limits runs_in_second_regime has_jump kink noise_varies is_plain rounding_step
    repeat_deviation regimes period"""
_LEVEL = """offset relevance slopes curvatures bowl curvature_size hidden_weights hidden_offsets outer_weights
    network_size"""
_MODEL = "predictor samples space diagnostics outputs geometry multilevel"
_PLACES = "chart indicators candidates parts limits band gauges usual_doubt between gap_gauges gauge_of_place"

SCHEMA = {
    "model": Entry(Model, _MODEL),
    "record": Entry(Record, "samples space diagnostics geometry multilevel"),
    "samples": Entry(
        Samples, "x y grad names target notes lines integers levels failed noise conditions curves line_word"
    ),
    "space": Entry(Space, "lower upper logged ties totals integers levels conditions lists fidelities"),
    "condition": Entry(Condition, "input on filler without low high"),
    "diagnostics": Entry(Diagnostics, _DIAGNOSTICS),
    "findings": Entry(Findings, _FINDINGS),
    "memory": Entry(Memory, "chains outliers losers rows"),
    "memory.chains": Entry(ChainEnds, "positions curvatures origins"),
    "history": Entry(History, "epochs training validation"),
    # Predictors, and their coordinates.
    "predictor.ensemble": Entry(ProcessEnsemble, "chart head unwarp calibration unseen stated"),
    "predictor.bounded": Entry(Bounded, "chart free limits"),
    "predictor.one_of": Entry(Mixture, "chart parts gate centred"),
    "predictor.doubted": Entry(Doubted, "chart parts gate centred"),
    "predictor.feature": Entry(Feature, "chart suspects"),
    "predictor.constant": Entry(Constant, "chart value"),
    "predictor.wrapped": Entry(Wrapped, "chart free circle"),
    "predictor.conditional": Entry(Conditional, "chart free conditions levels"),
    "predictor.at_level": Entry(AtLevel, "chart free codes unseen"),
    "predictor.formula": Entry(Formula, "chart parts factor arithmetic"),
    "arithmetic": Entry(Arithmetic, "text names outputs"),
    "predictor.kriging": Entry(kriging.Kriging, "chart indicators process scale unseen"),
    "predictor.level_set": Entry(LevelSet, "chart head curve runs error"),
    "predictor.mixture": Entry(WeightedSum, "chart parts weights plane offset remainder signs"),
    "predictor.blend": Entry(Blend, "chart base ensemble indicators weight shrinkage"),
    "predictor.stack": Entry(Stack, "chart parts"),
    "chart": Entry(Chart, "scaling map"),
    "scaling": Entry(Scaling, "floor origin width mean deviation"),
    "map.chain": Entry(Chain, "maps"),
    "map.diagonal": Entry(Diagonal, "centre scales"),
    "map.linear": Entry(Linear, "matrix"),
    "map.revnet": Entry(TrainedRevNet, "weights tau activation"),
    "map.waves": Entry(Warp, "rate waves mean deviation"),
    # Curves and fields.
    "model.curve": Entry(CurveModel, _MODEL),
    "model.mixed": Entry(MixedModel, _MODEL),
    "axis": Entry(Axis, "name places is_log whole"),
    "expression": Entry(Node, "operation arguments value kind text start"),
    "model.field": Entry(FieldModel, _MODEL),
    "field.sites": Entry(Sites, "name places whole"),
    "field.places": Entry(Places, "coordinates indices reference"),
    "field.runs": Entry(Fields, "points values cells times"),
    "field.cells": Entry(Cells, "nodes types"),
    "field.filler": Entry(GapFiller, "kernel w precisions rows"),
    "predictor.curve": Entry(PlacesPredictor, _PLACES, {"usual_doubt": "usual_variance"}),
    "predictor.field": Entry(FieldPredictor, f"{_PLACES} loadings filler", {"usual_doubt": "usual_variance"}),
    "predictor.curve_sum": Entry(PlacesSum, "chart parts weights plane offset remainder signs"),
    "predictor.curve_feature": Entry(CurveFeature, "chart curve size axis feature"),
    "curve.mean": Entry(Mean, "s columns networks bases weights"),
    "curve.network": Entry(CurveNetwork, "log_scales warp of_axis matrices biases outer offset"),
    "curve.basis": Entry(Basis, "centre directions kriging"),
    "curve.log_basis": Entry(LogBasis, "centre directions kriging zero soft"),
    "curve.aligned": Entry(AlignedBasis, "centre directions kriging place_weights"),
    "curve.band": Entry(Band, "profile weights modes noise moments"),
    # The paper's methods.
    "head.leading": Entry(Leading, "active"),
    "link.standardised": Entry(Standardised, "curve centre spread mean deviation"),
    "link.local": Entry(LocalCurve, "t y neighbours degree"),
    "link.network": Entry(NetworkCurve, "params widths"),
    "link.polynomial": Entry(PolynomialCurve, "coefficients degree"),
    "link.spline": Entry(SplineCurve, "knots weights line lower upper"),
    "spread.residual": Entry(Residuals, "misses", {"misses": "sizes"}),
    # The default fit.
    "head.posterior": Entry(ActiveCoordinate, "indicators posterior"),
    "link.unwarp": Entry(Unwarp, "warp lowest width"),
    "spread.blind": Entry(BlindSpots, "middle half base means forms slack apart leverage"),
    "spread.leverage": Entry(Leverage, "floor centre weights"),
    "precise": Entry(Precise, "high low"),
    "posterior": Entry(Posterior, "runs draws weights warp trust mean reach"),
    "posterior.indicators": Entry(Indicators, "inputs codes reach", {"reach": "tolerance"}),
    "posterior.draw": Entry(Draw, "input_warp output_warp process noise value_weights gradient_weights reach"),
    "posterior.process": Entry(Process, "kernel value_noise gradient_error regimes"),
    "gradient_error": Entry(GradientError, "noise bias bias_inverse_lengthscales"),
    "noise.constant": Entry(ConstantNoise, "level"),
    "noise.varying": Entry(VaryingNoise, "level relevance slopes curvatures bumps"),
    "noise.levels": Entry(LevelNoise, "shared own"),
    "kernel.scaled": Entry(Scaled, "unscaled indicators intercept slopes otherwise"),
    "noise.stated": Entry(StatedNoise, "coefficients log_range factor"),
    "reach": Entry(Reach, "low high margin"),
    "limits": Entry(Limits, "ends apply"),
    "regimes": Entry(Regimes, "sides separation offset_variance predicted"),
    "gate.switch": Entry(Switch, "indicators edges kink width trim"),
    "gate.weights": Entry(Weights, "of_distribution of_prediction"),
    "gate.nearness": Entry(Nearness, "suspects"),
    "suspects": Entry(Suspects, "indicators metric dimension runs is_trusted is_suspect outputs"),
    "circle": Entry(Circle, "start period"),
    "kriging.process": Entry(kriging.Conditioned, "kernel runs has_value weights", {"has_value": "precisions"}),
    "kriging.kernel": Entry(kriging.Matern, "inverse_lengthscales overall nugget gaussian_odds"),
    "regimes.edge": Entry(Edge, "levels mean inverse_deviation"),
    "regimes.level": Entry(Level, _LEVEL),
    "learned.ensemble": Entry(Ensemble, "members standardise lowest highest span"),
    "learned.network": Entry(Network, "log_scales layers quadric matrices biases outer offset"),
    "learned.additive": Entry(Additive, "middle half_width coefficients link"),
    "kernel.sum": Entry(Sum, "terms"),
    "kernel.polynomial": Entry(Polynomial, "linear quadratic"),
    "kernel.stationary": Entry(Stationary, "profile inverse_lengthscales"),
    "kernel.ridge": Entry(Ridge, "profile projection curvature"),
    "kernel.profile": Entry(Profile, "variance tail"),
    # The default fit of format 1, which no fit makes any more.
    "map.shears": Entry(format1.Shears, "matrices biases gains"),
    "map.warp": Entry(format1.Warp, "bend ripple"),
    "head.quadric": Entry(format1.Quadric, "c q offset waves corrections"),
    "kernel": Entry(format1.Kernel, "bend metric nu"),
    "expansion": Entry(format1.Expansion, "kernel centres heights slopes"),
    "link.bumps": Entry(format1.BumpCurve, "trend bumps"),
    "spread.kernel": Entry(
        format1.KernelSpread, "kernel centres whitening link_doubt gap_floor slope_floor scale noise"
    ),
    "spread.link": Entry(format1.LinkDoubt, "coordinates variances"),
}
