"""Files as solvers and other programs write them. Most hold the runs of baseline_clean.csv."""

import io
import zlib

import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io

import jnll
from jnll.io.tables import limits
from jnll.io.tables.points import read_points
from tests.support import CASES

CLEAN = np.loadtxt(CASES / "baseline_clean.csv", delimiter=",", skiprows=1)
X, SAG, NAMES = CLEAN[:, :4], CLEAN[:, 4], ("wall", "span", "load", "temp")
BOUNDS = X.min(axis=0), X.max(axis=0)

pytestmark = pytest.mark.filterwarnings("error::jnll.JnllWarning")


def case(name, **settings):
    return jnll.read_table(CASES / name, **settings)


def read(content, **settings):
    return jnll.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **settings)


def text(header, values=CLEAN, row=lambda cells: ",".join(cells)):
    return "\n".join([*([header] if header else []), *(row([f"{cell:.10g}" for cell in cells]) for cells in values)])


def packed(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def assert_clean(samples, rows=slice(None)):
    np.testing.assert_allclose(np.column_stack([samples.x, samples.y]), CLEAN[rows], rtol=1e-7)
    assert samples.grad is None


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ansys_design_points_one_output.csv", {"target": "Sag Maximum"}),
        ("ansys_design_points_one_output.csv", {"target": "P5"}),
        ("ansys_design_points_one_output.csv", {"inputs": "P1,P2,P3,P4"}),
        ("dakota_named_three_responses.dat", {"target": "response_fn_1"}),
        ("comsol_table_aligned.txt", {"target": "Total displacement"}),
        ("separate_inputs.txt", {"outputs": CASES / "separate_outputs_named.txt", "target": "sag"}),
        ("separate_inputs.txt", {"outputs": CASES / "separate_outputs_headerless.txt", "target": "1"}),
        ("separate_inputs.txt", {"outputs": CASES / "separate_outputs_headerless.txt", "target": "5"}),
        ("matlab_runs.mat", {}),
        ("pressure_drop_as_input.csv", {"inputs": "1-4"}),
        ("headerless_four_inputs_one_output.txt", {"gradients": False}),
    ],
)
def test_the_clean_table_in_disguise(name, settings):
    assert_clean(case(name, **settings))


@pytest.mark.parametrize(
    ("name", "settings", "shape", "first"),
    [
        ("dakota_named_three_responses.dat", {"target": "response_fn_3"}, (40, 4), 28.789828),
        ("dakota_eval_id_with_gaps.dat", {"target": "obj_fn"}, (38, 4), 17.477036),
        ("dakota_eval_id_with_gaps.dat", {}, (38, 4), 17.477036),
        ("float_run_number_two_outputs.csv", {"target": "Tip sag 0.35"}, (16, 4), 19.424739140934069),
        (
            "su2_tecplot_history_full_width_cells.dat",
            {"inputs": "WALL,SPAN,LOAD,TEMP", "target": "DRAG"},
            (40, 4),
            1.74770355827e-05,
        ),
        ("su2_8_history.csv", {"inputs": "rms[Rho],CL", "target": "CD"}, (40, 2), 0.01101351714),
        ("openfoam_probe_vectors.txt", {"inputs": "1-3", "target": "5"}, (40, 3), -0.0727988),
        ("dakota_constraints.dat", {"target": "obj_fn"}, (14, 3), 0.3189597187),
        ("dakota_constraints.dat", {"target": "nln_ineq_con_2"}, (14, 3), -0.4500214982),
        ("openfoam_coefficients.dat", {"inputs": "Time,Cl", "target": "Cd(r)"}, (12, 2), -1.262327e-03),
        ("openfoam_force.dat", {"inputs": "Time,total_y", "target": "viscous_x"}, (12, 2), -1.263668e-03),
        ("openfoam_volume_average.dat", {"inputs": "*U*", "target": "volAverage(p)"}, (12, 3), 1.340943e-01),
        ("openmdao_cases_frame.csv", {"target": "sag"}, (40, 4), 14.8205725),
    ],
)
def test_shapes_and_first_outputs(name, settings, shape, first):
    samples = case(name, **settings)
    assert (samples.x.shape, samples.y[0], samples.grad) == (shape, first, None)


def test_names_come_from_alignment_legends_fields_and_vectors():
    assert case("comsol_table_aligned.txt", target="5").names == ("wall (mm)", "span (mm)", "load (kN)", "temp (K)")
    assert case("ansys_design_points_one_output.csv", target="P5").names[:2] == ("wall [mm]", "span [mm]")
    assert case("octave_struct_of_columns.mat", target="sag").names == NAMES
    assert case("openfoam_probe_vectors.txt", inputs="1-3", target="1_x").names == ("Time", "0_x", "0_y")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("octave_default_text.mat", {}),
        ("octave_struct_of_columns.mat", {"target": "sag"}),
        ("octave_with_gradients.mat", {}),
    ],
)
def test_octave_files_hold_the_formula(name, settings):
    samples = case(name, **settings)
    wall, span, load, temp = samples.x.T
    bending = load * span**1.5 / wall**1.2 / 8 * (1 + (temp - 300) / 400)
    np.testing.assert_allclose(samples.y, 10 + bending, rtol=1e-6)
    assert samples.x.shape == (40, 4) and (samples.grad is not None) == ("gradients" in name)
    if samples.grad is not None:
        np.testing.assert_allclose(samples.grad[:, 2], bending / load, rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["workspace_text", "workspace_v7", "struct_text", "struct_array_text", "struct_array_v7"]
)
def test_other_ways_that_octave_saves(name):
    samples = case(f"octave_{name}.mat", target="sag" if "struct" in name else None)
    assert samples.names == ("wall", "span") and len(samples) == 12
    np.testing.assert_allclose(samples.y, samples.x[:, 0] ** 2 + samples.x[:, 1])


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("ansys_design_points_one_output.csv", {}, "Which column is the output.*--target"),
        ("pasted_named_inputs_headerless_outputs.txt", {"inputs": "1-4", "target": "5", "skip_failed": True}, "half"),
        ("pressure_drop_as_input.csv", {}, "Are dp the gradients.*--inputs"),
        ("pressure_drop_as_input.csv", {"gradients": False}, "Are dp the gradients.*--inputs"),
        ("headerless_four_inputs_one_output.txt", {}, "do not bear that out.*--no-gradients"),
        ("empty_output_column.csv", {}, "y is empty"),
        ("first_and_last_run_failed.csv", {"target": "sag"}, "line 2, 41.*--skip-failed"),
        ("separate_inputs.txt", {"outputs": CASES / "single_input.csv", "target": "lift"}, "40 of inputs and 20"),
    ],
)
def test_what_must_be_asked_or_refused(name, settings, cause):
    with pytest.raises(jnll.InputError, match=cause):
        case(name, **settings)


def test_failed_first_and_last_runs_can_be_dropped():
    assert_clean(case("first_and_last_run_failed.csv", target="sag", skip_failed=True), slice(1, -1))


@pytest.mark.parametrize("mark", [",", "  "])
@pytest.mark.parametrize("failure", ["fail fail fail fail fail", "2.5 diverged error error error"])
@pytest.mark.parametrize("place", [1, 41])
def test_other_failed_runs_at_the_ends(mark, failure, place):
    lines = text("wall,span,load,temp,y").splitlines()
    lines.insert(place, failure.replace(" ", ","))
    with pytest.raises(jnll.InputError, match=f"Failed runs: line {place + 1}"):
        read("\n".join(lines).replace(",", mark))


def test_columns_that_follow_from_the_others_are_inputs_only_if_listed():
    with pytest.raises(jnll.InputError, match=r"Is each of mass, freq an input or another output.*--inputs"):
        case("several_outputs.csv", target="sag")
    with pytest.raises(jnll.InputError, match="Is each of mass an input"):
        case("several_outputs.csv", target="freq,sag")
    assert case("several_outputs.csv", inputs="1-6", target="sag").names == (*NAMES, "mass", "freq")


@pytest.mark.parametrize("place", range(5))
@pytest.mark.parametrize("mass", [X[:, 0] * X[:, 1], X[:, 0] + X[:, 1]], ids=["product", "sum"])
def test_a_second_output_is_asked_about_wherever_it_stands(mass, place):
    header = ",".join([*NAMES[:place], "mass", *NAMES[place:], "sag"])
    with pytest.raises(jnll.InputError, match="an input or another output"):
        read(text(header, np.insert(CLEAN, place, mass, axis=1)), target="sag")


def test_a_second_output_may_follow_from_a_category():
    rows = [f"{'abc'[k % 3]},{wall},{wall * (2.7, 7.8, 4.5)[k % 3]},{SAG[k]}" for k, wall in enumerate(X[:, 0])]
    with pytest.raises(jnll.InputError, match="Is each of mass an input"):
        read("\n".join(["metal,wall,mass,sag", *rows]), target="sag", categories="metal")


@pytest.mark.parametrize(("total", "digits"), [(1, 9), (1, 3), (100, 0)])
@pytest.mark.parametrize("rows", [10, 40])
def test_shares_of_a_fixed_sum_are_inputs_in_any_order(total, digits, rows):
    assert len(case("mixture_sums_to_one.csv", target="strength").names) == 4
    for seed in range(10):
        random = np.random.default_rng(seed)
        shares = (total * random.dirichlet([2, 2, 2], rows)).round(digits)
        x = np.column_stack([shares, X[:rows, 3]])[:, random.permutation(4)]
        np.testing.assert_allclose(read(text("a,b,c,e,y", np.c_[x, SAG[:rows]])).x, x)


@pytest.mark.parametrize("header", ["t,dt,load,temp,y", "wall,hub,d_hub,temp,y", "p,dp,t,dt,y"])
def test_a_name_alone_makes_no_gradient(header):
    with pytest.raises(jnll.InputError, match="--gradients"):
        read(text(header))


def test_constraints_are_no_gradients_but_true_ones_pass_anywhere():
    x = X[:, :2] / X[:, :2].max(axis=0)
    f, grad = x[:, 0] ** 2 + np.sin(x[:, 1]), np.column_stack([2 * x[:, 0], np.cos(x[:, 1])])
    with pytest.raises(jnll.InputError, match="Are g1, g2 the gradients"):
        read(text("x1,x2,f,g1,g2", np.column_stack([x, f, x.sum(axis=1) - 3, x.prod(axis=1) - 1])))
    np.testing.assert_allclose(read(text("", np.column_stack([x, f, grad]))).grad, grad)
    np.testing.assert_allclose(read(text("p,q,dp,y", np.column_stack([x, grad[:, 0], f]))).grad[:, 0], grad[:, 0])


IDS = {"gaps": np.arange(40) * 3 + 7, "shuffled": np.random.default_rng(0).permutation(60)[:40]}


@pytest.mark.parametrize("ids", IDS)
def test_run_numbers_are_no_inputs(ids):
    values = np.column_stack([IDS[ids], CLEAN])
    for name in ("", "Unnamed: 0", "eval_id", "Design Point"):
        assert_clean(read(text(f"{name},wall,span,load,temp,y", values)))
    for header in ("Versuch,wall,span,load,temp,y", ""):
        with pytest.raises(jnll.InputError, match=r"number the runs.*--inputs"):
            read(text(header, values))
    values[:, -1] += IDS[ids]
    assert read(text("teeth,wall,span,load,temp,y", values)).names[0] == "teeth"


def test_ids_before_unnamed_points():
    with pytest.raises(jnll.InputError, match="--inputs 2-5"):
        read_points(CASES / "headerless_points_with_ids.txt", jnll.Samples(X, X[:, 0], names=NAMES), BOUNDS)
    np.testing.assert_array_equal(
        read_points(CASES / "headerless_four_inputs_one_output.txt", jnll.Samples(X, X[:, 0], names=NAMES), BOUNDS)[0],
        X,
    )


LONG = ("wall thickness", "free span", "tip load", "air temp", "tip sag")
HEADERS = {
    "tecplot": text('TITLE = "a, b"\nVARIABLES = "' + '", "'.join(LONG) + '"\nZONE T="runs", I=40', row=" ".join),
    "a name per line": text('VARIABLES = "' + '"\n"'.join(LONG) + '"\nZONE', row=" ".join),
    "continued": text('VARIABLES = \\\n"' + '" , "'.join(LONG) + '"'),
    "left": text("".join(f"{name:15}" for name in LONG), row=lambda cells: "".join(f"{cell:15}" for cell in cells)),
    "right": text("".join(f"{name:>15}" for name in LONG), row=lambda cells: "".join(f"{cell:>15}" for cell in cells)),
    "metadata below": text("# " + "   ".join(LONG) + "\n# Date: 4 March 2026 08:00", row=" ".join),
    "arrays": text(",".join(LONG), row=lambda cells: ",".join(f"array([{cell}])" for cell in cells)),
}


@pytest.mark.parametrize("form", HEADERS)
def test_headers_as_solvers_write_them(form):
    assert_clean(samples := read(HEADERS[form], target="tip sag"))
    assert samples.names == LONG[:4]


@pytest.mark.parametrize(
    "form", ["{}\t({} {} {})\t{}", "{} ( {} {} {} ) {}", '{},"[{}, {}, {}]",{}', "{},({},{},{}),{}"]
)
def test_vectors(form):
    assert_clean(read(text("", row=lambda cells: form.format(*cells)), gradients=False))


def test_two_files_must_agree_in_the_columns_that_they_share():
    def two(order, first=0):
        outputs = text("run,sag", np.column_stack([first + np.arange(40), SAG])[order])
        return read(text("run,a,b,c,d", np.column_stack([np.arange(40), X])), outputs=io.StringIO(outputs))

    assert_clean(two(slice(None)))
    assert_clean(two(IDS["shuffled"].argsort()))
    with pytest.raises(jnll.InputError, match="rows do not match: run is 0 on line 2 of the inputs, but 1 on line 41"):
        two(slice(None, None, -1), first=1)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("keys", [["name"], ["wall", "span"]])
def test_two_files_are_paired_by_labels_or_by_shared_inputs(keys, index):
    frame = pandas.DataFrame(CLEAN, columns=[*NAMES, "sag"]).assign(name=[f"case {k}" for k in range(40)])
    shuffled = frame[[*keys, "sag"]].sample(frac=1, random_state=0, ignore_index=True)
    inputs = frame.drop(columns="sag").to_csv(index=index)
    assert_clean(read(inputs, outputs=io.StringIO(shuffled.to_csv(index=index))))


def test_a_shared_column_that_repeats_itself_pairs_no_rows():
    with pytest.raises(jnll.InputError, match="rows do not match: metal is tin on line 2"):
        read("metal,a\ntin,1.5\ntin,2.5\nalu,4\n", outputs=io.StringIO("metal,y\nalu,7\ntin,5\ntin,3\n"))


@pytest.mark.parametrize("columns", [2, 4, 5])
def test_the_index_of_a_frame_without_names_is_no_input(columns):
    kept = np.flatnonzero(np.arange(40) % 7 != 3)
    samples = read(pandas.DataFrame(CLEAN[:, -columns:]).iloc[kept].to_csv(), gradients=False)
    np.testing.assert_allclose(np.c_[samples.x, samples.y], CLEAN[kept, -columns:])
    points = io.StringIO(pandas.DataFrame(X).iloc[kept].to_csv())
    np.testing.assert_allclose(read_points(points, jnll.Samples(X, SAG), BOUNDS)[0], X[kept])


def test_npy_files():
    assert_clean(read(packed(lambda f: np.save(f, X)), outputs=io.BytesIO(packed(lambda f: np.save(f, SAG)))))
    assert_clean(read(packed(lambda f: np.save(f, np.rec.fromarrays(CLEAN.T, names="a,b,c,d,y")))))


def formulas(file):
    book = openpyxl.Workbook()
    for row in [["x1", "x2", "x3", "sag"], *([*cells[:3], "=A2*B2"] for cells in X.tolist())]:
        book.active.append(row)
    book.save(file)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (packed(lambda file: np.savez(file, x=X, y=SAG, names=np.array(NAMES, object))), "names is an object array"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n", "v7.3.*-v7"),
        (packed(lambda file: scipy.io.savemat(file, {"X": X[1:], "Y": SAG})), r"a row per run.*X is \(39, 4\)"),
        (packed(formulas), "formula with no stored value"),
    ],
    ids=["objects", "v7.3", "uneven", "formulas"],
)
def test_files_that_cannot_be_read_say_why(content, cause):
    with pytest.raises(jnll.InputError, match=cause):
        read(content)


def test_size_limits_hold_for_mat_and_npy(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    zeros = zlib.compress(bytes(10**6))
    bomb = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + np.uint32([15, len(zeros)]).tobytes() + zeros
    for content in (bomb, (CASES / "octave_default_text.mat").read_bytes(), packed(lambda file: np.save(file, X))):
        with pytest.raises(jnll.InputError, match="past the limit of 1,000"):
            read(content)


def test_a_position_of_zero_counts():
    table = text("a,b,y,da,db", np.array([[2, 3, 1, 4, 6], [4, 5, 2, 4, 6]]))
    np.testing.assert_array_equal(read(table, log_inputs=0).grad, [[2, 6], [1, 6]])
    assert read("q,a,y\n7.5,2,3\n8,1,2", inputs="a", target="y", gradients=0).grad.tolist() == [[7.5], [8]]
