"""Curves as people save them are read like clean ones, or the error names what is in the way."""

import io

import numpy as np
import pandas
import pytest

import jnll
from tests.support import CASES

T = np.array([0, 0.5, 1, 1.5, 2])
X = np.array([[1.25, 5], [2, 3], [4, 4.5]])
V = X[:, :1] * T + X[:, 1:]
INPUTS = pandas.DataFrame({"run": [1, 2, 3], "a": X[:, 0], "b": X[:, 1]})
RUNS = [pandas.DataFrame({"t": T, "v": values}) for values in V]
PLACES = pandas.concat([own.assign(run=k + 1)[["run", "t", "v"]] for k, own in enumerate(RUNS)])
LONG = INPUTS.merge(PLACES)


def read(text, **settings):
    return jnll.read_table(io.StringIO(text), **settings)


def wide(names, values=V):
    return pandas.DataFrame(np.c_[X, values], columns=["a", "b", *names]).to_csv(sep=";", index=False)


def assert_read(samples, rows=slice(None), name="v"):
    assert samples.names == ("a", "b") and samples.outputs == (name,)
    np.testing.assert_array_equal(samples.x, X[rows])
    np.testing.assert_array_equal(samples.output(name).axis, T)
    np.testing.assert_array_equal(samples.output(name).values, V[rows])


@pytest.fixture
def from_files(tmp_path):
    def from_files(texts, column="v", path="out/{}.csv", **settings):
        (tmp_path / "out").mkdir(exist_ok=True)
        for k, text in enumerate(texts):
            (tmp_path / f"out/{k}.csv").write_text(text)
        INPUTS.assign(**{column: [path.format(k) for k in range(3)]}).to_csv(tmp_path / "runs.csv", index=False)
        return jnll.read_table(tmp_path / "runs.csv", **settings)

    return from_files


def files(header="t,v", second=None):
    texts = [f"{header}\n" + own.to_csv(index=False, header=False) for own in RUNS]
    return [texts[0], texts[1].replace(header, second or header, 1), texts[2]]


@pytest.mark.parametrize(
    ("name", "curves", "step"), [("wide_decimal_commas.csv", None, 0.5), ("wide_dotted_names.csv", "v*", 0.2)]
)
def test_all_places_of_a_wide_table_make_one_curve(name, curves, step):
    samples = jnll.read_table(CASES / name, curves=curves)
    frame = pandas.read_csv(CASES / name, **({} if curves else {"sep": ";", "decimal": ","}))
    assert samples.outputs == ("v",)
    np.testing.assert_allclose(samples.output("v").axis, step * np.arange(11))
    np.testing.assert_allclose(np.c_[samples.x, samples.y], frame)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    "form", ["v({})", "v ({})", "v(t={} s)", "v({}) [mV]", "v_{}", "v.{}", "v@{}s", "v[{}]", "v {} [V]"]
)
def test_spellings_of_places_in_any_order(form, mark):
    order = [1, 3, 0, 4, 2]
    names = [form.format(f"{place:g}".replace(".", mark)) for place in T[order]]
    assert_read(read(wide(names, V[:, order]), curves=None if form.endswith(")") else "v*"))


@pytest.mark.parametrize(
    ("names", "curves", "cause"),
    [
        ("v(0) v(0.5) v(1) v(end) v(2)", None, r"'v\(end\)' looks like a place of v"),
        ("v_0 v_0_5 v_1 v_1_5 v_2", "v*", "'v_0_5' looks like a place of v"),
        ("v_0s v_500ms v_1s v_1.5s v_2s", "v*", "units: ms in v_500ms and s in v_2s"),
        ("v(0)[V] v(0.5)[V] v(1)[mV] v(1.5)[V] v(2)[V]", None, r"units: V in .* and mV in v\(1\)"),
        ("v_0 v_10 v_500 v_1k v_2k", "v*", "units: none in v_500 and k in v_2k"),
        ("v-0 v-1 v-2 v-3 v-4", "v*", "hyphen in v-0 may be a minus sign"),
        ("v(0) v(0.5) v(1) v(1.0) v(2)", None, r"v\(1\) and v\(1.0\) are at the same place"),
    ],
)
def test_wide_columns_that_cannot_be_placed_are_named(names, curves, cause):
    with pytest.raises(jnll.InputError, match=cause):
        read(wide(names.split()), curves=curves)


@pytest.mark.parametrize("cell", ["1.2.3", "inf"])
@pytest.mark.parametrize("form", ["wide", "long", "two files", "a file each"])
def test_a_bad_cell_is_named_and_fails_its_run(form, cell, from_files):
    def damaged(text):
        return text.replace("6.0", cell).replace("7.0", "oops") if "4.0" in text else text

    def reading(**settings):
        if form == "a file each":
            first, second, third = files()
            return from_files([first, damaged(second), third], **settings)
        if form == "two files":
            return read(INPUTS.to_csv(), outputs=io.StringIO(damaged(PLACES.to_csv())), **settings)
        if form == "long":
            return read(damaged(LONG.to_csv()), axis="t", **settings)
        return read(damaged(wide([f"v({place})" for place in T])), **settings)

    line = {"wide": 3, "a file each": 5}.get(form, 10)
    cause = f"Line {line} has {'no finite number' if cell == 'inf' else repr(cell)} for v"
    with pytest.raises(jnll.InputError, match=f"{cause}.*--skip-failed"):
        reading()
    with pytest.warns(jnll.JnllWarning, match=cause):
        assert_read(samples := reading(skip_failed=True), [0, 2])
    assert samples.failed.tolist() == [X[1].tolist()]


@pytest.mark.parametrize("places", [PLACES, PLACES.reset_index(drop=True)], ids=["restarting", "counting"])
def test_an_index_is_neither_the_run_nor_the_axis(places, from_files):
    assert_read(read(LONG.to_csv(), axis="t"))
    assert_read(read(LONG.drop(columns="run").to_csv(), axis="t"))
    assert_read(read(INPUTS.to_csv(), outputs=io.StringIO(places.to_csv())))
    assert_read(from_files([own.to_csv() for own in RUNS]))
    assert_read(from_files([own.reset_index().to_csv() for own in RUNS], column="file"))
    assert_read(from_files([own.set_axis([0, 1], axis=1).to_csv() for own in RUNS]))
    assert_read(from_files([own.set_index("t").rename_axis(None).to_csv() for own in RUNS]))


@pytest.mark.parametrize("name", [str, "case {}".format])
def test_two_files_with_their_runs_in_another_order(name):
    inputs, places = (frame.assign(run=frame.run.map(name)) for frame in (INPUTS, PLACES))
    places = places.sort_values(["t", "v"])[["t", "run", "v"]]
    assert_read(read(inputs.to_csv(index=False), outputs=io.StringIO(places.to_csv(index=False))))


@pytest.mark.parametrize("column", ["v", "file"])
@pytest.mark.parametrize(
    ("usual", "other", "cause"),
    [
        ("t [s],v", "t [ms],v", r"t \[ms\], v, but out/0.csv has t \[s\], v"),
        ("t,v [V]", "t,v [mV]", r"t, v \[mV\], but out/0.csv has t, v \[V\]"),
        ("t,v\ns,V", "t,v\nms,V", r"t \[ms\], v \[V\], but"),
        ("t_s,v", "t_ms,v", "t_ms, v, but"),
        ("t,volt", "t,current", "t, current, but"),
    ],
)
def test_a_file_in_other_units_is_named(from_files, column, usual, other, cause):
    with pytest.raises(jnll.InputError, match=f"out/1.csv has the columns {cause}"):
        from_files(files(usual, other), column)


def test_files_may_differ_in_spelling_and_order_and_come_from_windows(from_files):
    assert_read(from_files(files("Time [s],v", "time (s),V"), path="out\\{}.csv"))
    assert_read(from_files([files()[0], RUNS[1][["v", "t"]].to_csv(index=False), files()[2]]))
    assert_read(from_files(files(), column="file", target="v"))


@pytest.mark.parametrize("empty", ["", "t,v\n", "t\n0\n1\n"])
def test_an_empty_file_is_a_failed_run(from_files, empty):
    texts = [files()[0], empty, files()[2]]
    with pytest.raises(jnll.InputError, match=r"In out/1\.csv: .*--skip-failed"):
        from_files(texts)
    with pytest.warns(jnll.JnllWarning, match=r"In out/1\.csv"):
        assert_read(from_files(texts, skip_failed=True), [0, 2])


def test_spare_columns_are_named(from_files):
    samples = from_files([own.assign(sigma=0.1).to_csv(index=False) for own in RUNS])
    assert_read(samples)
    assert "Left out, beside the curves: sigma." in samples.notes
    samples = read(LONG.assign(w=LONG.v**2)[["run", "a", "b", "t", "w", "v"]].to_csv(index=False), axis="t", target="v")
    assert_read(samples)
    assert "Left out, beside the curves: w." in samples.notes
    unnamed = [own.to_csv(header=False) for own in RUNS]
    with pytest.raises(jnll.InputError, match=r"In out/0\.csv: No line names the columns\. Give --axis"):
        from_files(unnamed)
    assert_read(from_files(unnamed, axis="2"))
