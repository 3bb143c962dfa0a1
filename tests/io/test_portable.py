"""The portable copy in its three formats, each run by the real thing."""

import ctypes
import json
import re
import shutil
import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jnll
from jnll.cli import main
from jnll.data.categories import labelled
from jnll.data.space import space_around
from jnll.io.portable.c_file import _comment, c_source
from jnll.io.portable.copy import Copy, Network, Part, features_of
from jnll.io.portable.copying import copy_of
from jnll.io.portable.examples import form_of
from jnll.numerics.loops import Loops
from tests.support import BRIEF, FORMATS, central_differences

onnxruntime = pytest.importorskip("onnxruntime", reason="onnxruntime has no wheel for this Python")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

NAMES = ['wall "t" */ #error ??/', "span <m> & \\", "kind", "bore"]
BOUNDS = dict(zip(NAMES, [(1, 30, "log"), (2, 3), ["solid /*", "tube"], (0, 1)], strict=True))


@pytest.fixture(scope="module")
def model():
    """With a category, an input that only it switches on, an output that spans decades, and a floor."""
    x = jnll.design(BOUNDS, 50, when={"bore": "kind == tube"})
    wall, span, bore = np.nan_to_num(x[:, [0, 1, 3]].astype(float)).T
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(2, 50))
    y = np.array([span / wall * (1 + bore), np.maximum(span - 2.3 + 0.2 * bore, 0)]) * noise
    return jnll.fit(x, y.T, names=NAMES, targets=["sag", "outside"], categories="kind", bounds=BOUNDS, method=BRIEF)


@pytest.fixture(scope="module")
def export(model):
    """It copies only once."""
    copied = copy_of(model, form_of(model)[0], 0.9, None, Loops())

    def export(path):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jnll.io.export.copy_of", lambda *_: copied)
            return jnll.export(model, path, level=0.9)

    export.copy = copied[0]
    return export


def points(model, count=500):
    return model.space.inputs(np.random.default_rng(1).random((count, len(model.names))))


def compiled(path):
    strictly = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *strictly, "-shared", "-fPIC", path, "-o", path.with_suffix(".so"), "-lm"], check=True)
    library = ctypes.CDLL(path.with_suffix(".so"))

    def call(function, *arrays, results, columns):
        found = [np.array(one, float) for one in arrays] + [np.zeros(columns) for _ in range(results)]
        flag = getattr(library, f"{path.stem}_{function}")(*(one.ctypes.data_as(ctypes.c_void_p) for one in found))
        return flag, found[len(arrays) :]

    return call


def test_onnx_keeps_its_stated_gap_its_floor_and_its_interval(model, export, tmp_path):
    gaps, x = export(tmp_path / "wing.onnx"), points(model)
    session = onnxruntime.InferenceSession(tmp_path / "wing.onnx")
    y, lower, upper = session.run(None, {"x": x})
    measured = np.sqrt(np.mean((y - model.predict(x)) ** 2, axis=0))
    np.testing.assert_allclose(measured, [gap.rms for gap in gaps], rtol=0.5)
    assert all(gap.rms <= model[gap.target].diagnostics.expected_rms_error / 5 for gap in gaps)
    assert lower[:, 1].min() == 0 and np.mean(y[:, 1] == 0) == pytest.approx(
        np.mean(model.predict(x)[:, 1] == 0), abs=0.02
    )
    np.testing.assert_allclose(
        np.mean(upper - lower, axis=0), np.diff(model.predict_interval(x), axis=0)[0].mean(axis=0), 0.15
    )

    facts = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert facts["inputs"] == NAMES and facts["gaps"][0]["rms"] == gaps[0].rms and not facts["holds_runs"]


def test_it_holds_no_run(tmp_path):
    model = jnll.load(FORMATS / "v4-rough.jnll")
    for rows in (model.samples, model.samples[:5]):  # its size does not depend on them
        jnll.export(model.replace(samples=rows), tmp_path / f"{len(rows)}.onnx", gap=50)
    import onnx

    files = [onnx.load(path) for path in tmp_path.iterdir()]
    assert files[0].graph == files[1].graph
    assert not any(len(model.samples) in one.dims for one in files[0].graph.initializer)


@needs_compiler
def test_c_agrees_and_flags_what_is_outside(model, export, tmp_path):
    export(tmp_path / "wing.c")
    call, x = compiled(tmp_path / "wing.c"), points(model, 20)
    assert "WING_X_wall_t_error = 0" in (tmp_path / "wing.c").read_text()
    slopes = central_differences(lambda x: export.copy(x)[0], x, step=[1e-6, 1e-6, np.nan, 1e-6])
    for point, *expected, slope in zip(x, *export.copy(x), slopes, strict=True):
        flag, found = call("interval", point, results=3, columns=2)
        np.testing.assert_allclose(found, expected, atol=1e-12)
        change = call("derivative", point, [1, 2, 0, 3], results=2, columns=2)[1][1]
        np.testing.assert_allclose(change, slope[:, [0, 1, 3]] @ [1, 2, 3], atol=1e-6)
        assert flag == 0
    flags = [
        call("predict", point, results=1, columns=2)[0] for point in ([31, 2, 0, 0], [2, 2, 7, 0], [2, 2, 0, np.nan])
    ]
    assert flags == [1, 1, 0]


@needs_compiler
def test_the_fmu_is_valid_and_has_exact_derivatives(model, export, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    export(path := str(tmp_path / "2 wings.fmu"))
    assert validate_fmu(path) == []
    x, description = np.array([[4, 2.6, 1, 0.3]]), fmpy.read_model_description(path)
    assert [one.name for one in description.modelVariables[:4]] == NAMES
    for kind in ("CoSimulation", "ModelExchange"):
        start = dict(zip(NAMES, x[0], strict=True))
        last = fmpy.simulate_fmu(path, fmi_type=kind, start_values=start, solver="Euler", output_interval=0.5)[-1]
        np.testing.assert_allclose(list(last)[1:], [*np.ravel(export.copy(x)), 0], atol=1e-12)

    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "unit"), description)
    for wall, span in [(4, 2.6), (20, 2.05)]:  # off the floor, and on it
        x[0, :2] = wall, span
        unit.setReal(range(4), x[0])
        slopes = central_differences(lambda x: np.ravel(export.copy(x)), x, step=[1e-6, 1e-6, np.nan, 1e-6])[:, 1]
        np.testing.assert_allclose(unit.getDirectionalDerivative(range(4, 10), [1], [1.0]), slopes, atol=1e-7)


@needs_compiler
def test_the_fmus_flag_changes_only_at_an_event(export, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    export(path := str(tmp_path / "wing.fmu"))
    unit = fmpy.instantiate_fmu(
        fmpy.extract(path, tmp_path / "unit"), fmpy.read_model_description(path), "ModelExchange"
    )
    unit.enterContinuousTimeMode()
    assert not unit.completedIntegratorStep()[0]
    unit.setReal([0], [31])
    assert not unit.getBoolean([0])[0] and unit.completedIntegratorStep()[0]
    unit.enterEventMode()
    assert unit.getBoolean([0])[0]
    unit.enterContinuousTimeMode()
    assert unit.getBoolean([0])[0] and not unit.completedIntegratorStep()[0]


@needs_compiler
def test_the_fmus_source_has_the_standards_signatures_and_a_prefix(export, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    export(path := str(tmp_path / "wing.fmu"))
    source = Path(fmpy.extract(path, tmp_path / "unit"), "sources", "wing.c")
    header = ["-I", Path(fmpy.__file__).parent / "c-code"]
    subprocess.run(["cc", "-std=c99", "-pedantic", "-Wall", "-Werror", *header, "-fsyntax-only", source], check=True)
    macros = subprocess.run(["cc", *header, "-dM", "-E", source], check=True, capture_output=True, text=True).stdout
    assert "#define FMI2_FUNCTION_PREFIX wing_" in macros


AWKWARD = [
    "p",
    "Δp",
    "p_1",
    "p_2",
    "_p",
    "p ",
    "P",
    "mat",
    "mat_p",
    "p_p",
    "-45",
    "45",
    "0",
    "−45",
    "a+b",
    "a-b",
    "温度",
]
AWKWARD += ["x" * 40 + "a", "x" * 40 + "b", "minus_45", "1.5", "1_5", "*/ #error"]
awkward_names = st.lists(st.sampled_from(AWKWARD), min_size=2, max_size=4, unique_by=str.strip)


@needs_compiler
@settings(max_examples=25)
@example(["Δp", "p", "mat", "mat_p"], ["p_p", "p"], ["-45", "0", "45"], ["Δp", "p"])
@given(awkward_names, awkward_names, awkward_names, awkward_names)
def test_a_program_gets_the_right_numbers_through_the_macros_whatever_the_names(names, first, second, targets):
    """The last two inputs are categories. A macro is taken as the manual shows it, or else from its comment."""
    rng, n = np.random.default_rng(0), len(names)
    cells = rng.random((12, n)).astype(object)
    cells[:, -2], cells[:, -1] = np.resize(first, 12), np.resize(second, 12)
    runs = jnll.Samples(cells, rng.random((12, len(targets))), None, names, targets, categories=[n - 2, n - 1])
    space, columns = space_around(runs, None, []), len(targets)
    sizes = [features_of(space, runs.x).shape[1], 8, 8, 8, columns]
    network = Network(tuple(map(rng.normal, [0] * 4, [1] * 4, pairwise(sizes))), tuple(map(rng.random, sizes[1:])))
    ones = np.ones(columns)
    copy = Copy(space, (Part(network, 0 * ones, ones, False, -np.inf * ones, np.inf * ones),))
    source = c_source(copy, runs, "w", [])

    def macro(kind, guess, comment):
        if re.search(rf"\bW_{kind}_{re.escape(guess)} [=(]", source) and re.fullmatch(r"\w+", guess, re.ASCII):
            return f"W_{kind}_{guess}"
        assert kind == "LABEL" or not re.fullmatch(r"\w+", guess, re.ASCII)
        return re.search(rf"(W_{kind}_\w+) [^/]*/\* {re.escape(_comment(comment))}(:| \*/)", source)[1]

    lines = []
    for row in labelled(runs.x, runs.levels)[:4]:
        for j, (name, cell) in enumerate(zip(names, row, strict=True)):
            value = macro("LABEL", f"{name}_{cell}", f"{name} = {cell}") if j >= n - 2 else repr(cell)
            lines.append(f"x[{macro('X', name, name)}] = {value};")
        lines += ["w_predict(x, y);", *(f'printf("%.17g ", y[{macro("Y", name, name)}]);' for name in targets)]
    program = f"#include <stdio.h>\nint main(void) {{ double x[W_INPUTS], y[W_COLUMNS]; {' '.join(lines)} }}"
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-std=c99", "-Werror", "-xc", "-", "-o", f"{folder}/w", "-lm"]
        subprocess.run(command, input=source + program, text=True, check=True)
        printed = subprocess.run([f"{folder}/w"], capture_output=True, check=True).stdout.split()
    np.testing.assert_allclose(np.array(printed, float), copy(runs.x[:4])[0].ravel(), atol=1e-10)


@needs_compiler
@pytest.mark.parametrize("kind", ["v4-curves", "v2-field"])
def test_curves_and_fields(kind, tmp_path):
    model = jnll.load(FORMATS / f"{kind}.jnll")
    (copy, gaps), x = copy_of(model, form_of(model)[0], 0.9, 5, Loops()), points(model, 100)
    true = model.in_columns(model.predict(x))
    (tmp_path / "wing.c").write_text(c_source(copy, model.samples, "wing", []))
    found = compiled(tmp_path / "wing.c")("interval", x[0], results=3, columns=true.shape[1])[1]
    np.testing.assert_allclose(found, np.array(copy(x))[:, 0], atol=1e-10)
    assert np.sqrt(np.mean((copy(x)[0] - true) ** 2) / true.var(axis=0).mean()) < 0.05 and len(gaps) <= 2


@needs_compiler
def test_a_moving_feature_takes_the_axis_as_an_input(tmp_path, monkeypatch):
    monkeypatch.setattr("jnll.io.portable.training.MOST_COMPONENTS", 3)
    model = jnll.load(FORMATS / "v4-curves.jnll")["v"]
    (copy, (gap,)), x = copy_of(model, form_of(model)[0], None, 2, Loops()), points(model, 1)
    (tmp_path / "wing.c").write_text(c_source(copy, model.samples, "wing", []))
    y, change = compiled(tmp_path / "wing.c")("derivative", x[0], [1, 0], results=2, columns=33)[1]
    assert copy.parts[0].network.places is not None and gap.percent < 2
    np.testing.assert_allclose(y, model.predict(x)[0], atol=0.05)
    np.testing.assert_allclose(change, central_differences(lambda x: copy(x)[0], x)[0, :, 0], atol=1e-6)


def test_refusals(model, tmp_path, capsys):
    with pytest.raises(jnll.InputError, match=r"No portable copy of sag .* times too much. Allow it with --gap"):
        jnll.export(model, tmp_path / "wing.c", gap=1e-5)
    with pytest.raises(jnll.InputError, match=r"exact model is an \.onnx file"):
        jnll.export(model, tmp_path / "wing.c", exact=True)
    with pytest.raises(SystemExit) as ending:
        main(["export", str(FORMATS / "v4-joint.jnll"), "-o", str(tmp_path / "m.xlsx")])
    assert ending.value.code == 2 and ".onnx, .c or .fmu" in capsys.readouterr().err and not list(tmp_path.iterdir())
