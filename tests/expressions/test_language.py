"""Texts against closed forms, and their mistakes."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import jnll
from benchmarks.common import DOCS
from jnll.data.curves import Axis
from jnll.expressions.evaluation import evaluated, on_predictions
from jnll.expressions.limits import parse_failure, parse_limits
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Vocabulary
from tests.support import in_runs

# A loop with one pole and an integrator, whose closed loop is of the second order.
DAMPING, SPEED = 0.4, 2 * np.pi * 1e3
F, T = np.geomspace(10, 1e6, 1001), np.linspace(0, 6, 6001)
DECAY, RINGING = 4 * DAMPING, 4 * np.sqrt(1 - DAMPING**2)
WORDS = Vocabulary(("a", "kind"), ("mass",), ("v", "mag"), ("stress",), levels=((), ("alu", "tin")))


def step(t):
    return 1 - np.exp(-DECAY * t) * (np.cos(RINGING * t) + DECAY / RINGING * np.sin(RINGING * t))


def response(gain):
    return {"mag": jnll.Curves(F, 20 * np.log10(abs(gain))), "ph": jnll.Curves(F, np.degrees(np.angle(gain)))}


def peak(k):
    """The step's k-th extreme, less 1."""
    return -((-np.exp(-DECAY * np.pi / RINGING)) ** k)


S = 2j * np.pi * F
OPEN_LOOP, LOW_PASS = response(SPEED**2 / (S * (S + 2 * DAMPING * SPEED))), response(1 / (1 + S / SPEED))
STEP, HALF = {"v": jnll.Curves(T, step(T))}, np.pi / RINGING
CROSSOVER = np.sqrt(np.sqrt(1 + 4 * DAMPING**4) - 2 * DAMPING**2)
CLOSED_FORMS = {
    "Phase margin": (OPEN_LOOP, np.degrees(np.arctan(2 * DAMPING / CROSSOVER))),
    "Bandwidth": (LOW_PASS, 1e3 * np.sqrt(10**0.3 * (1 + 1e-4) - 1)),
    "Overshoot, in per cent": (STEP, 100 * peak(1)),
    "Rise time": (STEP, np.diff([brentq(lambda t, y=y: step(t) - y, 0, HALF) for y in (0.1, 0.9)])[0]),
    "Settling time, to 2 %": (STEP, brentq(lambda t: step(t) - 0.98, 2 * HALF, 3 * HALF)),
    "Ripple, from a time on": (STEP, peak(3) - (step(2) - 1)),
    "A mask over a band": (LOW_PASS, -10 * np.log10(1 + 1e4)),
    "A mask from a file": (LOW_PASS, 10 - 10 * np.log10(1 + 1e2)),
    "A match to a target": (STEP, np.sqrt(quad(lambda t: (step(t) - t / 4) ** 2, 1, 4)[0] / 3)),
}
MANUAL = dict(re.findall(r"^\| ([A-Z][^|]*) \| `([^`]*)` \|$", (DOCS / "expressions.md").read_text(), re.MULTILINE))


@pytest.mark.parametrize("name", MANUAL | CLOSED_FORMS)
def test_the_manuals_specifications_match_closed_forms(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mask.csv").write_text("frequency,limit\n1e4,-10\n1e5,-10\n")
    (tmp_path / "target.csv").write_text(",time [s],volt\n0,1,0.25\n1,2.5,0.625\n2,4,1\n")
    curves, exact = CLOSED_FORMS[name]
    assert in_runs(MANUAL[name].partition(" <=")[0], **curves) == pytest.approx([exact], rel=2e-4)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        *[("max(v)", 1), ("MIN(V)", -1), ("mean(v)", 0), ("integral(v)", 0), ("v(0.125)", 0.5**0.5)],
        *[("argmax(v)", 0.25), ("argmin(v)", 0.75), ("rms(v)", 0.5**0.5), ("mean(v[:1/2])", 2 / np.pi)],
        *[("first(v, 0.5)", 1 / 12), ("last(v, 0.5)", 5 / 12), ("first(v, 2)", 1), ("last(v, 2)", 0)],
        *[("first(v > -0.5)", 0), ("first(v < -0.5)", 7 / 12), ("last(v < 0.5)", 1), ("last(v > 2)", 0)],
        *[("v(argmax(v) / 3)", 0.5), ("first(v, max(v) / 2)", 1 / 12), ("max(v[0.3:0.9])", np.sin(0.6 * np.pi))],
        *[("integral(axis(v) * v)", -1 / (2 * np.pi)), ("mean(max(v, 0))", 1 / np.pi), ("(v^2 - v)(0.75)", 2)],
    ],
)
def test_features_of_a_sine_in_runs_and_in_traced_predictions(text, exact):
    t = np.linspace(0, 1, 403)
    v, tree, axis = np.sin(2 * np.pi * t), parse_number(text, WORDS), Axis("v", tuple(t), False)
    assert in_runs(text, v=jnll.Curves(t, v)) == pytest.approx([exact], abs=3e-4)
    for predicted in (on_predictions, jax.jit(on_predictions, static_argnums=(0, 1))):
        assert np.asarray(predicted(tree, axis, np.array([v, v]))) == pytest.approx([exact] * 2, abs=3e-4)


def test_features_take_inputs_other_axes_and_moving_windows():
    t, fine, slope = np.linspace(0, 2, 11), np.linspace(1, 3, 201), np.array([1.0, 2])
    runs = {"a": slope, "v": jnll.Curves(t, np.outer(slope, t)), "w": jnll.Curves(fine, [fine**2] * 2)}
    assert in_runs("v(1 / a)", **runs) == pytest.approx([1, 1])
    assert in_runs("max(v - w)", **runs) == pytest.approx([0, 1])
    assert in_runs("mean(v[first(v, 1):] / a)", **runs) == pytest.approx([1.5, 1.25])
    np.testing.assert_allclose(in_runs("w(2 * a)", **runs), [4, np.nan])
    np.testing.assert_allclose(in_runs("max(sqrt(3 - v))", **runs), [3**0.5, np.nan])
    with pytest.raises(jnll.InputError, match=r"max\(v\[1:5\]\) has no value in any run. 5 lies beyond the axis"):
        in_runs("max(v[1:5])", **runs)


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("max(v)", np.nan),
        ("max(v[:1])", 1),
        ("max(v[1:])", np.nan),
        ("v(1)", 1),
        ("v(3)", np.nan),
        ("first(v, 1.5)", 1.5),
        ("first(v, 3)", np.nan),
        ("last(v, 1.5)", np.nan),
        ("max((v - w)[:2])", 0),
    ],
)
def test_a_run_that_ends_early_counts_only_where_the_rest_could_change_nothing(text, short):
    t = np.arange(5.0)
    found = in_runs(text, v=jnll.Curves(t, [t, t, np.where(t < 3, t, np.nan)]), w=jnll.Curves(t, [t] * 3))
    np.testing.assert_equal(found[2], short)
    assert not np.isnan(found[:2]).any()


def test_arithmetic_on_fields():
    points = np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]])
    hot, u = (jnll.Fields(points, [values], cells=[[0, 1, 2, 3]]) for values in (points[:, 0], points * [3, 8]))
    exact = {"max(abs(hot - 1.5))": 1.5, "rms(hot - 1)": 1, "max(u / 2)": 5, "(u[1] - hot)(1, 0.5)": 3}
    exact |= {"argmin(u[1] - hot, x)": 2, "hot(argmax(u, x) / 4, 0.3)": 0.5, "u(1, 0.5)": 5}
    exact |= {"max((2 * u)[0])": 12, "max(u - 3 * u)": 20, "max(u - 1)": 9, "max(u^2)": 100}
    assert {text: in_runs(text, hot=hot, u=u)[0] for text in exact} == pytest.approx(exact)
    with pytest.raises(jnll.InputError, match="other nodes"):
        in_runs("max(hot - other)", hot=hot, other=jnll.Fields(points[::-1], [[1, 2, 3, 4]]))


def test_level_stretches_uneven_places_and_a_notch_between_places(tmp_path):
    pulse = jnll.Curves(np.arange(6.0), [0, 0, 1, 2, 0, 0])
    exact = {"first(v > 0)": 1, "last(v > 0)": 4, "first(v >= 0)": 0, "first(v >= 2)": 3, "first(v, 0)": 0}
    (tmp_path / "mask.csv").write_text("0,5\n2.4,5\n2.5,1\n2.6,5\n5,5\n")
    exact[f"max(v - curve('{tmp_path / 'mask.csv'}'))"] = 0.5
    assert {text: in_runs(text, v=pulse)[0] for text in exact} == pytest.approx(exact)
    t = np.array([0, 0.9, 1.2, 4])
    assert in_runs("argmax(v)", v=jnll.Curves(t, -((t - 1) ** 2))) == pytest.approx([1])


def test_a_name_without_its_unit_must_fit_only_one():
    words = Vocabulary(("D [mm]", "d [mm]", "σ₁ [MPa]"), ("sag [mm]", "sag [in]"))
    assert parse_number("D / d + σ₁ + SAG [IN]", words).names == (*words.inputs, "sag [in]")
    with pytest.raises(jnll.InputError, match=r"could be any of sag \[mm\], sag \[in\]"):
        parse_number("2 * sag", words)


SUMS = st.recursive(
    st.sampled_from(["a", "2", "0.5", "1e0"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(["+", " - ", "*", "/", "**"]), part).map("".join),
        st.tuples(st.sampled_from(["({})", "-{}", "abs({})", "+{}"]), part).map(lambda pair: pair[0].format(pair[1])),
    ),
    max_leaves=6,
)


@given(SUMS)
def test_arithmetic_binds_as_pythons_does(text):
    try:
        exact = eval(text.replace("2", "2.0"), {"a": 1.5})
    except ArithmeticError:
        return
    if isinstance(exact, float) and abs(exact) < 1e100 and not re.search(r"\*\*.*(\*\*|[./])", text):
        assert evaluated(parse_number(text.replace("**", "^"), WORDS), {"a": 1.5}) == pytest.approx(exact)


@given(st.lists(st.sampled_from([*"av()[]:,+-^<=1.'x ", "max", "first", "stress", "and", "curve", "argmax", "axis"])))
def test_any_text_is_read_or_refused(pieces):
    try:
        assert parse_limits("".join(pieces), WORDS)
    except jnll.InputError as error:
        assert str(error).startswith("The constraint")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mas <= 3", r"names 'mas', which is none of a, mass.*character 1, 'mas'\). Is it 'mass'\?"),
        ("a <= frist(v, 0)", r"character 6, 'frist'\). Is it 'first'\?"),
        ("mass <= 20mm", r"right before a name \(at character 11, 'mm'\)"),
        ("mass <= 1,5", r"has a comma \(at character 10"),
        ("max(v <= 1", r"lacks a '\)' \(at its end\)"),
        ("a + * 2 <= 1", r"lacks a name or a number \(at character 5, '\*'\)"),
        ("a = 1", r"must compare .*character 3"),
        ("max(v) <= 2 * v", r"whole curve where a number belongs \(at character 11, '2 \* v'\)"),
        ("1 < rms(mass)", r"takes rms of a number \(at character 5, 'rms\(mass\)'\)"),
        ("max(v + stress) < 1", r"mixes a curve with a field \(at character 5"),
        ("max(v[3:1]) < 1", "ends before it starts"),
        ("v[3] < 1", r"Its value at a place is v\(2\)"),
        ("max(v - curve('none.csv')) < 1", r"cannot be read \(at character 9.*none.csv"),
        ("a < 1 / 0", "not finite"),
        ("kind < 1", "names 'kind'"),
        ("a < 1 or a > 2", "only a failure"),
        ("(" * 200 + "a" + ")" * 200 + " < 1", "nests more than 150"),
        ("a" + "+a" * 200 + " < 1", "nests more than 150"),
        ("a" + " " * 500 + "< 1", "at most 500"),
    ],
)
def test_a_mistake_is_pointed_out_at_its_place(text, cause):
    with pytest.raises(jnll.InputError, match=cause):
        parse_limits(text, WORDS)


def test_a_failure_has_and_or_and_brackets():
    modes = parse_failure("a > 1 and (mass > 2 or max(v) - min(v) > 3) or a < 0", WORDS)
    texts = [["a > 1", "mass > 2"], ["a > 1", "max(v) - min(v) > 3"], ["a < 0"]]
    assert [[limit.text for limit in mode] for mode in modes] == texts and modes[1][1].outputs == ("max(v) - min(v)",)
    with pytest.raises(jnll.InputError, match="too many ways"):
        parse_failure(" and ".join(["(a > 1 or a < 0)"] * 20), WORDS)


@pytest.mark.parametrize(
    "content, cause",
    [("t\n0\n1\n", "no numbers beside t"), ("t,a,b\n0,4,2\n1,3,5\n", "Which of"), ("t,a\n,1\n1,2\n", "Line 2")],
)
def test_a_bad_file_of_a_curve_is_named_with_its_cause(content, cause, tmp_path):
    (tmp_path / "mask.csv").write_text(content)
    with pytest.raises(jnll.InputError, match=f"In mask.csv: .*{cause}"):
        in_runs(f"max(v - curve('{tmp_path / 'mask.csv'}'))", v=jnll.Curves([0, 1], [0, 1]))
