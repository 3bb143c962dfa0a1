"""What `jnll calibrate` makes of --observed and --noise."""

from types import SimpleNamespace

import numpy as np
import pandas
import pytest

import jnll
from jnll.cli.measurements import files_in, noise_in, observed_in

T, V = np.array([0.25, 0.5, 1, 2]), np.array([3, 4.5, 2, 1])
RUNS = jnll.Samples([[1], [2]], {"v [V]": jnll.Curves(T, [V, 2 * V]), "mass": [3, 4]}, names=["load"])
MODEL = SimpleNamespace(samples=RUNS, names=RUNS.names, targets=RUNS.outputs, space=SimpleNamespace(categorical=[0]))
SCOPE = pandas.DataFrame({"time": T, "volt": V})
NOISY = SCOPE.assign(sigma=0.1).to_csv(index=False)


@pytest.fixture
def observed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def observed(text, *flags):
        (tmp_path / "scope.csv").write_text(text)
        return observed_in(flags, MODEL)

    return observed


@pytest.mark.parametrize(
    ("text", "flag", "spare"),
    [
        (SCOPE.to_csv(index=False), "scope.csv", None),
        (SCOPE.to_csv(), "scope.csv", "column 1"),
        (SCOPE.to_csv(), "v=scope.csv", "column 1"),
        (SCOPE.set_axis([0, 1], axis=1).to_csv(), "v=scope.csv", "column 1"),
        (NOISY, "v=scope.csv:volt", "sigma"),
        (NOISY, "scope.csv:2", "sigma"),
        (NOISY.replace("volt", "V"), "scope.csv", "sigma"),
        (SCOPE[["volt", "time"]].to_csv(index=False), "v=scope.csv:volt", None),
        (SCOPE[["volt", "time"]].to_csv(index=False).replace("volt", "v"), "scope.csv", None),
    ],
)
def test_the_measured_curve(observed, capsys, text, flag, spare):
    (name, curve), *others = observed(text, flag).items()
    assert (name, curve.axis.tolist(), curve.values.tolist(), others) == ("v [V]", T.tolist(), V.tolist(), [])
    assert capsys.readouterr().err == (f"Left out of scope.csv: {spare}.\n" if spare else "")
    assert files_in([flag]) == ["scope.csv"]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (NOISY, ["v=scope.csv"], r"Which of time, volt, sigma is v.*scope\.csv:COLUMN"),
        (NOISY, ["scope.csv"], "Which of time, volt, sigma is v"),
        (NOISY.replace("4.5", "4.5.1"), ["v=scope.csv:volt"], r"In scope\.csv: Line 3 has '4\.5\.1' for volt"),
        (NOISY.replace("volt", "v [mV]"), ["scope.csv"], r"is in mV, but the model has v \[V\]"),
        (NOISY, ["v=scope.csv:volt", "V=scope.csv:sigma"], r"gives v \[V\] twice"),
        ("run,t,v\n1,0.5,3\n1,1,4\n2,0.5,5\n2,1,6\n", ["scope.csv"], "one experiment.*Leave out run"),
        ("load,mass\n1,3\n2,x4\n", ["scope.csv"], "Line 3 has 'x4' for mass"),
        ("load,mass\n1,3\n2,4\n", ["scope.csv", "mass=5"], "gives mass twice"),
        ("", ["mass=5", "MASS=6"], "gives mass twice"),
        ("", ["5", "6"], "gives a value without a name twice"),
    ],
)
def test_what_cannot_be_placed_is_named(observed, text, flags, cause):
    with pytest.raises(jnll.InputError, match=cause):
        observed(text, *flags)


def test_experiments_name_the_columns_that_they_leave_out(observed, capsys):
    found = observed("lod,mass\n1,3\n2,4\n", "scope.csv", "max(v)=7")
    assert found == [{"mass": 3, "max(v)": 7}, {"mass": 4, "max(v)": 7}]
    assert capsys.readouterr().err == "Left out of scope.csv: lod.\n"


def test_no_noise_is_dropped(tmp_path):
    assert noise_in(["0.5", "Mass=2"], MODEL) == {"v [V]": 0.5, "mass": 2}
    (tmp_path / "noise.csv").write_text("mass\n0.5\n0.25\n")
    for flags in (["1", "2"], ["mass=1", "mass=2"], [str(tmp_path / "noise.csv")]):
        with pytest.raises(jnll.InputError, match=r"--noise gives .* twice"):
            noise_in(flags, MODEL)
