"""Fields from files and back into them, among them those of the real CalculiX, Gmsh and OpenFOAM."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyvista

import jnll
from benchmarks.common import DOCS
from jnll.campaigns.study import carried_out
from jnll.campaigns.study_file import Study
from jnll.cli import main
from tests.fields.shapes import BOX, CELLS, NEW, NODES, RUNS, heat
from tests.support import FORMATS, in_runs, needs

BRACKET = DOCS / "examples" / "bracket"


def command(*words):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, words)))
    return ending.value.code


def feature(text, fields):
    return in_runs(text, f=fields)


def write_run(path, x, array="T [K]", scale=1, triangles=False):
    points = np.column_stack([NODES, np.zeros(len(NODES))])
    if path.suffix == ".csv":
        table = pd.DataFrame(scale * points, columns=["x", "y", "z"])
        return table.assign(**{array: heat(x[None], NODES)[0]}).to_csv(path)
    grid = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: CELLS}, scale * points)
    grid[array], grid["p"] = heat(x[None], NODES)[0], NODES[:, 0]
    (grid.triangulate() if triangles else grid).save(path)


def write_runs(folder, ending, column="T", count=6):
    names = [f"run{row}{ending}" for row in range(count)]
    for name, x in zip(names, RUNS, strict=False):
        write_run(folder / name, x)
    pd.DataFrame(RUNS[:count], columns=list(BOX)).assign(**{column: names}).to_csv(folder / "runs.csv", index=False)
    return folder / "runs.csv"


@pytest.mark.parametrize(("ending", "column"), [(".vtu", "T"), (".vtk", "file"), (".csv", "T"), (".csv", "file")])
def test_a_table_names_a_file_for_each_run(ending, column, tmp_path):
    runs = jnll.read_table(write_runs(tmp_path, ending, column), target="T" if column == "file" else None)
    fields = runs.output(runs.outputs[0])
    assert runs.names == tuple(BOX) and len(runs.outputs) == 1 and np.allclose(fields.values, heat(RUNS[:6], NODES))
    assert np.allclose(fields.points, [NODES]) and bool(fields.cells) == (ending != ".csv")


@pytest.mark.parametrize(
    ("ending", "change", "cause"),
    [
        (".vtu", {"array": "T [C]"}, r"run0.vtu has t in C .* most files have t in K"),
        (".vtu", {"array": "heat"}, r"run0.vtu: There is no array T.* There are heat, p"),
        (".vtu", {"triangles": True}, "run0.vtu has triangles, where most files have quadrilaterals"),
        (".vtu", {"scale": 1000}, "run0.vtu is far larger or smaller"),
        (".csv", {"array": "p"}, "run0.csv"),
    ],
)
def test_a_file_that_differs_from_the_rest_is_named(ending, change, cause, tmp_path):
    table = write_runs(tmp_path, ending)
    write_run(tmp_path / f"run0{ending}", RUNS[0], **change)
    for read in (lambda: jnll.read_table(table), lambda: jnll.read_fields(sorted(tmp_path.glob("run?.*"))[:6], "T")):
        with pytest.raises(jnll.InputError, match=cause):
            read()


def test_a_file_that_is_cut_short_is_a_failed_run(tmp_path):
    table = write_runs(tmp_path, ".vtu")
    (tmp_path / "run2.vtu").write_bytes((tmp_path / "run2.vtu").read_bytes()[:3000])
    with pytest.raises(jnll.InputError, match=r"run2\.vtu.*--skip-failed"):
        jnll.read_table(table)
    with pytest.warns(jnll.JnllWarning, match=r"run2\.vtu"):
        runs = jnll.read_table(table, skip_failed=True)
    assert len(runs) == 5 and np.allclose(runs.failed, RUNS[2:3])


def test_without_pyvista_tables_of_points_read_and_meshes_ask_for_it(tmp_path, monkeypatch):
    write_run(tmp_path / "run.vtu", RUNS[0])
    (tmp_path / "run.csv").write_text("Points:0;Points:1;U:0;U:1\n0;0;1,5;2\n1;0;3;4\n0;1;5;6\n")  # as ParaView names
    monkeypatch.setitem(sys.modules, "pyvista", None)
    assert jnll.read_fields(tmp_path / "run.csv").values[0].tolist() == [[1.5, 2], [3, 4], [5, 6]]
    with pytest.raises(jnll.InputError, match=r"\[mesh\]"):
        jnll.read_fields(tmp_path / "run.vtu", "T")


def test_a_table_with_a_temperature_in_small_letters_and_remarks(tmp_path):
    (tmp_path / "run.csv").write_text("node,x,y,t [k],remarks\n7,0,0,300,ok\n8,1,0,310,ok\n9,0,1,320,corner\n")
    assert jnll.read_fields(tmp_path / "run.csv").values[0].tolist() == [300, 310, 320]


def test_a_table_with_times(tmp_path):
    rows = [f"{time},{u},{v},{u + time}" for u, v in [(0, 0), (1, 0), (0, 1)] for time in (0, 5)]
    (tmp_path / "run.csv").write_text("\n".join(["time,x,y,T", *rows]))
    field = jnll.read_fields(tmp_path / "run.csv")
    assert field.times.tolist() == [0, 5] and field.values[0].tolist() == [[0, 1, 0], [5, 6, 5]]


def test_the_commands_write_for_paraview(moving, plate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jnll.save(moving, "moving.jnll")
    jnll.save(plate, "plate.jnll")
    pd.DataFrame(NEW[:1], columns=list(BOX)).to_csv("new.csv", index=False)
    assert command("predict", "moving.jnll", "new.csv", "-o", "new.vtu") == 0
    grid = pyvista.read("new.vtu")
    assert grid.area == pytest.approx(NEW[0, 0], rel=1e-2) and grid.field_data["a"] == pytest.approx(NEW[0, 0])
    assert np.allclose(grid["T"], heat(NEW[:1], grid.points), atol=0.1) and np.all(
        (grid["T lower"] < grid["T upper"])[1:]
    )

    assert command("predict", "plate.jnll", "new.csv", "-o", "both.vtu") == 0
    assert pyvista.read("both.vtu")["u"].shape == (256, 2) and "mass" in pyvista.read("both.vtu").field_data
    assert command("predict", "plate.jnll", "new.csv", "-o", "numbers.csv") == 0
    assert pd.read_csv("numbers.csv").columns.tolist() == [*BOX, "mass", "mass lower", "mass upper"]

    Path("points.csv").write_text("x,y\n0.5,0.5\n5,5\n")
    assert command("predict", "plate.jnll", "new.csv", "--target", "T", "--mesh", "points.csv", "-o", "T.csv") == 0
    table = pd.read_csv("T.csv")
    assert table["T outside"].tolist() == [0, 1]
    assert table["T"][0] == pytest.approx(heat(NEW[:1], [[0.5, 0.5]]).item(), abs=0.05)

    assert command("sobol", "plate.jnll", "--target", "T", "-o", "shares.vtu") == 0
    assert pyvista.read("shares.vtu")["first a"][240] == pytest.approx(1, abs=0.02)  # at (1, 0)


def test_the_command_calibrates_to_a_table_of_sensors(plate, tmp_path):
    from jnll.cli.measurements import observed_in

    (path := tmp_path / "sensors.csv").write_text("x,y,reading\n1,0,33\n0,0.8,26\n")
    for text in (f"T={path}", f"T={path}:reading"):
        measured = observed_in([text], plate)["T"]
        assert measured.points[0].tolist() == [[1, 0], [0, 0.8]] and measured.values[0].ravel().tolist() == [33, 26]


@pytest.mark.parametrize("kind", ["moving", "remeshed"])
def test_a_stored_model_predicts_as_it_did(kind):
    model, recorded = jnll.load(FORMATS / f"v5-mesh-{kind}.jnll"), json.loads((FORMATS / "v5-meshes.json").read_text())
    assert np.allclose(model["T"].predict_interval(recorded["x"], at=recorded["at"]), recorded[kind], rtol=1e-5)
    assert model["T"].outside([1.1, 1, 0.5], [[0.5, 0.5], [1.9, 0.5]]).tolist() == [False, True]


def test_a_stored_study_with_a_field_opens(tmp_path):
    shutil.copytree(FORMATS / "study-fields", tmp_path, dirs_exist_ok=True)
    runs = jnll.read_table(tmp_path / "plate.csv", inputs=list(BOX), target="T")
    assert np.allclose(runs.output("T").values, heat(runs.x, runs.output("T").points[0]))


def test_a_study_reads_a_field_and_its_features(tmp_path):
    (tmp_path / "field.template").write_text("x,y,T\n0,0,{{a}}\n1,0,{{b}}\n0,1,{{a + b}}\n1,1,1\n")
    (tmp_path / "plate.toml").write_text(
        'budget = 5\n[inputs]\na = [1, 2]\nb = [1, 2]\n[solver]\ncommand = "cp field field.csv"\n'
        'templates = ["field.template"]\n[outputs.T]\nfile = "field.csv"\nfield = "T"\n'
        '[outputs.peak]\nformula = "2 * max(T)"\n'
    )
    _, model = carried_out(Study.read(tmp_path / "plate.toml"), print)
    table = pd.read_csv(tmp_path / "plate.csv")
    assert np.allclose(table.peak, 2 * (table.a + table.b)) and model["T"].predict([1.5, 1.5]).shape == (4,)


@needs("ccx")
def test_calculix_stress_is_that_of_a_bar_in_tension(tmp_path):
    for words in ([sys.executable, BRACKET / "bracket.py", 6, 5, 30, 50, 5, 0, 2], ["ccx", "bracket"]):
        subprocess.run(list(map(str, words)), cwd=tmp_path, check=True, capture_output=True)
    stress = jnll.read_fields(tmp_path / "bracket.frd", "STRESS_Mises")
    assert feature("f(85, 0)", stress) == pytest.approx(12_000 / 250, rel=0.02)
    area = feature("integral(f)", stress) / feature("mean(f)", stress)
    assert area == pytest.approx(5000 - 30 * np.pi, rel=1e-3) and abs(feature("argmax(f, y)", stress)) > 4.5
    assert jnll.read_fields(tmp_path / "bracket.frd", "DISP").components == 3


@needs("gmsh")
@pytest.mark.parametrize("order", [1, 2])
def test_a_solid_from_gmsh(order, tmp_path):
    (tmp_path / "box.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1, 1}; Mesh.MeshSizeMax = 0.4; '
        f"Mesh.ElementOrder = {order}; Mesh 3; Mesh.MshFileVersion = 2.2;\n"
        'Plugin(NewView).Run; Plugin(MathEval).Expression0 = "x + z"; Plugin(MathEval).Run;\n'
        'Plugin(ModifyComponents).View = 0; Plugin(ModifyComponents).Expression0 = "x + z"; '
        'Plugin(ModifyComponents).Run; Save View[0] "box.msh";\n'
    )
    subprocess.run(["gmsh", "box.geo", "-"], cwd=tmp_path, check=True, capture_output=True)
    field = jnll.read_fields(tmp_path / "box.msh")
    if order == 2:  # Gmsh's plugin fills in only the corners
        field = jnll.Fields(field.points, field.points[0] @ [1, 0, 1], field.cells)
    assert field.cells[0].names == {"quadratic " * (order == 2) + "tetrahedra"}
    assert feature("integral(f)", field) == pytest.approx(3)
    assert feature("f(1.3, 0.4, 0.2)", field) == pytest.approx(1.5)


CAVITY = Path("/usr/share/doc/openfoam-examples/examples/incompressible/icoFoam/cavity/cavity")


@pytest.mark.skipif(not CAVITY.exists(), reason="Debian's openfoam-examples is not installed")
def test_the_last_step_of_an_openfoam_case(tmp_path):
    case = shutil.copytree(CAVITY, tmp_path / "cavity")
    for program in ("blockMesh", "icoFoam"):
        environment = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | dict(os.environ, PWD=str(case))
        subprocess.run([program], cwd=case, check=True, capture_output=True, env=environment)
    (case / "case.foam").touch()
    flow = jnll.read_fields(case / "case.foam", "U")
    assert flow.values[0].shape == (400, 3) and 0.8 < feature("max(f[0])", flow) < 1  # under a lid at 1 m/s
    assert abs(feature("mean(f[0])", flow)) < 1e-3  # since no fluid leaves


@needs("ccx")
@pytest.mark.slow
@pytest.mark.full_effort
def test_the_lightest_bracket_by_calculix(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shutil.copytree(BRACKET, tmp_path, dirs_exist_ok=True)
    best, model = carried_out(Study.read(tmp_path / "bracket.toml"), print)
    assert 145 < best["max(stress)"] <= 160 and best["mass"] < 0.135
    assert model["stress"].predict([best[name] for name in model.names]).max() == pytest.approx(160, rel=0.1)
