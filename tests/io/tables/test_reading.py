import io
import sys
import zipfile

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jnll
from benchmarks.common import TABLES, table
from jnll.io.tables import limits, reading
from jnll.io.text_out import printable, write_csv
from tests.support import CASES

CLEAN = "a,b,y,da,db\n1.5,-2.25,0.0015,4.5,5.5\n6.5,7.5,8.5,9.5,1.5e-103\n"
VALUES = np.array([[1.5, -2.25, 0.0015, 4.5, 5.5], [6.5, 7.5, 8.5, 9.5, 1.5e-103]])
HEADER, BODY = CLEAN.split("\n", 1)
SPACED, GERMAN = CLEAN.replace(",", "   "), CLEAN.replace(",", ";").replace(".", ",")


def read(content, *columns, **settings):
    return jnll.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), *columns, **settings)


def cells(samples):
    return np.column_stack([samples.x, samples.y, samples.grad])


def under(header, *columns, **settings):
    """A table whose cells tell their column: those of column j start with j."""
    rows = (",".join(f"{j}.{row}" for j in range(header.count(",") + 1)) for row in (5, 25))
    samples = read("\n".join([header, *rows]), *columns, **settings)
    return [
        np.nan_to_num(part, nan=-1).astype(int).tolist()
        for part in (samples.x[0], samples.y[0], [] if samples.grad is None else samples.grad[0])
    ]


FORMS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  " + SPACED.replace("\n", "\n  "),
    "comma and blank": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Wing runs, March 2024\n\n" + CLEAN,
    "padded title": "Wing runs;;;;\n" + GERMAN,
    "five-word title": "Runs of the second wing\n" + SPACED,
    "units": f"{HEADER}\nm,m/s,N,-,1\n{BODY}",
    "spaced units": SPACED.replace("db\n", "db\n[m] [m] [N] [-] [-]\n"),
    "comments": "# it's \"new\n" + CLEAN.replace("\n6.5", "\n# 1,2,3,4,5\n6.5"),
    "header behind #": "# made by a solver\n# " + SPACED,
    "header and units behind #": "#" + SPACED.replace("db\n", "db\n# m m kg kg/m kg/m\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below": f"{HEADER}\n" + BODY.replace("\n", ",,\n"),
    "padded names": CLEAN.replace("a,b,y,da,db", " a , b ,y,DA , dB"),
    "fortran": SPACED.replace("0.0015", "1.5D-03")
    .replace("1.5e-103", "1.5-103")
    .replace("1.5   -2.25", "1.5E+00-2.25E+00"),
    "unicode minus": CLEAN.replace("-", "−"),
    "nul padding": CLEAN.replace("a,", "a\0,"),
    "sep line": "sep=;\n" + GERMAN,
    "pandas index": f",{HEADER}\n0," + BODY.replace("\n6", "\n1,6"),
    "run numbers and text": f"Run,{HEADER},state\n17," + BODY.replace("\n6", ',"ok,\nreally"\n4,6').strip() + ",ok",
    "joined files": CLEAN.replace("\n6.5", f"\n{HEADER}\n6.5"),
    "footer": CLEAN + "Total,1,2,3,4\nEnd of file\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    samples = read(FORMS[form])
    np.testing.assert_array_equal(cells(samples), VALUES)
    assert (samples.names, samples.target) == (("a", "b"), "y")


@pytest.mark.parametrize("header", ["", "0,1,2,3,4\n", "V1,V2,V3,V4,V5\n", "A title\n"])
def test_nameless_columns_follow_the_authors_layout(header):
    np.testing.assert_array_equal(cells(read(header + BODY)), VALUES)


def test_an_even_count_has_no_gradients_and_positions_override():
    samples = read("1.5 2 3 4\n5 6 7 8\n")
    assert samples.y.tolist() == [4, 8] and samples.grad is None
    np.testing.assert_array_equal(cells(read(BODY, "4-5", "1", "2,3")), VALUES[:, [3, 4, 0, 1, 2]])
    np.testing.assert_array_equal(cells(read(BODY, [3, 4], 0, [1, 2])), VALUES[:, [3, 4, 0, 1, 2]])


@pytest.mark.parametrize(
    ("name", "encoding"), [("Größe", "cp1252"), ("Длина крыла", "cp1251"), ("翼幅", "utf-8"), ("α", "utf-16")]
)
def test_names_in_other_scripts(name, encoding):
    assert read(CLEAN.replace("a", name).encode(encoding)).names == (name, "b")


CODE_PAGES = {
    "cp1252": ["Ø_mm", "Preis [€]", "Kosten [£]", "½ span", "Fläche [m²]", "épaisseur", "Dicke [µm]", "T [°C]", "año"],
    "cp1251": ["Длина", "Сила [Н]", "время", "Масса крыла", "Довжина"],
}


@pytest.mark.parametrize("title", ["", "# Exported by the test rig of the second laboratory, revision seven\n"])
@pytest.mark.parametrize("rows", [2, 40, 400])
@pytest.mark.parametrize("encoding", CODE_PAGES)
def test_windows_code_pages_are_told_apart_and_the_note_shows_a_name(encoding, rows, title):
    body = "".join(f"{a:.4f};{b:.4f}\n" for a, b in np.random.default_rng(0).random((rows, 2)))
    for name in CODE_PAGES[encoding]:
        samples = read(f"{title}{name};Kraft\n{body}".encode(encoding), target="Kraft")
        assert samples.names == (name,) and f"which gives {name!r}" in " ".join(samples.notes)


@pytest.mark.parametrize(
    ("header", "flags", "roles"),
    [
        ("ISC,IS,Pmax,dIS,dISC", (), [[0, 1], 2, [4, 3]]),
        ("x1,x2,f,d_x2,d_x1", (), [[0, 1], 2, [4, 3]]),
        ("df/dx2,df/dx1,f,x1,x2", (), [[3, 4], 2, [1, 0]]),
        ("T,t,y,dy/dt,dy/dT", (), [[0, 1], 2, [4, 3]]),
        ("x01,x02,Lift,Drag,dlift01,dlift02,ddrag02,ddrag01", (None, " drag "), [[0, 1], 3, [7, 6]]),
        ("span [m],depth [m],Lift [N],dspan,ddepth", (None, "lift", "d*"), [[0, 1], 2, [3, 4]]),
        ("x1,x2,x3,y,dx1,dx3", (), [[0, 1, 2], 3, [4, -1, 5]]),
        ("x1,x2,Lift,Drag", (None, "Lift"), [[0, 1], 2, []]),
        ("a,b,y,s1,s2", (), [[0, 1], 2, [3, 4]]),
        ("a,b,y,p,q", ("b,a", "y", ["p", "q"]), [[1, 0], 2, [3, 4]]),
        ("d1,d2,x1,x2,y", (), [[0, 1, 2, 3], 4, []]),
        ("a,b,y,da,db", (None, None, False), [[0, 1], 2, []]),
    ],
)
def test_roles(header, flags, roles):
    assert under(header, *flags) == roles


@pytest.mark.parametrize(
    ("header", "flags", "cause"),
    [
        ("x1,x2,Lift,Drag", (), "Possible targets: Lift, Drag.*--target"),
        ("x1,x2,Lift,Drag", (None, "Drag"), "Lift an input or another output.*--inputs"),
        ("x1,x2,L,D,dL1,dL2,dD1,dD2", (None, "L", "dD*"), "belongs to D"),
        ("a,b,y,da,q", ("a,b", "y", "da,q"), "q matches no input"),
        ("a,b,y", ("a,c",), "no column matches 'c'"),
        ("a,b,y", ("a,y", "y"), "two roles"),
        ("a,a,y", (), "share the name"),
    ],
)
def test_doubtful_roles(header, flags, cause):
    with pytest.raises(jnll.InputError, match=cause):
        under(header, *flags)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b;y\n1,234;2;3\n", "Line 2.*--decimal"),
        ("a;b;y\n1,5;2,5;3\n1.234;2;3\n", "Line 3.*--decimal"),
        ("0,1,2\n4,5,6\n", "--header"),
        (CLEAN + "1,2,3,4,5,6\n", "Line 4 has 6 cells"),
        ("a,y\n1.5,2.5,3.5\n", "2 names"),
        ("a,b,c,y\n1,2,1.5 m,3\n", "not a plain number"),
        (CLEAN + '"1,2', "quote"),
        ("", "no rows"),
        (b"\x00\x01\x02\x00\xff", "cannot be read|not a text table"),
    ],
)
def test_doubtful_forms(text, cause):
    with pytest.raises(jnll.InputError, match=cause):
        read(text)


def test_the_decimal_flag_settles_it():
    assert [read("a;b;y\n1,234;2;3\n", decimal=mark).x[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    "row", [",2,3,4,5", "1,2,NaN,4,5", "1,2,*****,4,5", "#N/A,2,3,4,5", "1,2,crashed,4,5", "1,2", "1,inf,3,4,5"]
)
@pytest.mark.parametrize("line", [2, 3, 4])
def test_failed_runs(row, line):
    lines = CLEAN.splitlines()
    text = "\n".join([*lines[: line - 1], row, *lines[line - 1 :]])
    with pytest.raises(jnll.InputError, match=f"Line {line} .*--skip-failed"):
        read(text)
    samples = read(text, skip_failed=True)
    np.testing.assert_array_equal(cells(samples), VALUES)
    assert f"Dropped 1 failed run: line {line}." in samples.notes


def test_an_empty_gradient_is_not_known():
    np.testing.assert_array_equal(read(CLEAN.replace("4.5,5.5", ",")).grad[0], [np.nan, np.nan])


def packed(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FRAME = pandas.DataFrame(VALUES, columns=HEADER.split(",")).assign(note="ok")
BINARY = {
    "xlsx": packed(lambda file: FRAME.to_excel(file, startrow=2)),
    "parquet": packed(FRAME.set_axis([7, 3]).to_parquet),
    "npz": packed(
        lambda file: np.savez_compressed(file, grad=VALUES[:, 3:], x=VALUES[:, :2], y=VALUES[:, 2], names=["a", "b"])
    ),
}


@pytest.mark.parametrize("kind", BINARY)
def test_binary_formats(kind):
    samples = read(BINARY[kind])
    np.testing.assert_array_equal(cells(samples), VALUES)
    assert samples.names == ("a", "b")


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(jnll.InputError, match="pip install openpyxl"):
        read(BINARY["xlsx"])


@pytest.mark.parametrize("content", [CLEAN, *BINARY.values()], ids=["text", *BINARY])
@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_COLUMNS"])
def test_limits_on_rows_and_columns(monkeypatch, content, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(jnll.InputError, match="past the limit of 1"):
        read(content)


def test_sizes_are_refused_before_they_are_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reading.MOST_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"shape": (10**6, 10**3), "fortran_order": False, "descr": "<f8"})
    for name in ("huge.csv", "claim.npz"):
        with pytest.raises(jnll.InputError, match="limit"):
            jnll.read_table(tmp_path / name)


@pytest.mark.parametrize(("name", "target"), [("naca-lift", "Lift"), ("naca-drag", "drag"), ("burgers", None)])
def test_the_real_tables_need_no_other_flag(data, name, target):
    np.testing.assert_array_equal(cells(jnll.read_table(data / TABLES[name], target=target)), cells(table(name)))


@settings(max_examples=200)
@given(
    values=arrays(
        float, st.tuples(st.integers(3, 6), st.just(5)), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    marks=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]),
    exponent=st.sampled_from("eED"),
    above=st.sampled_from(["", "Some runs\n", "# a note\n\n", "# "]),
    quote=st.sampled_from(["", '"']),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    trailing=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_random_tables_come_back_to_the_last_bit(values, marks, exponent, above, quote, end, trailing, encoding):
    numbers = [[f"{value:.16e}".replace("e", exponent).replace(".", marks[1]) for value in row] for row in values]
    rows = [["é", "b", "y", "dé", "db"], *numbers]
    text = above + "".join(
        marks[0].join(quote + cell + quote for cell in row) + marks[0] * trailing + "\n" for row in rows
    )
    assert cells(read(text.replace("\n", end).encode(encoding))).tobytes() == values.tobytes()


@settings(max_examples=300)
@given(
    st.sampled_from([*FORMS.values(), *BINARY.values()]),
    st.lists(st.tuples(st.integers(0, 5000), st.binary(max_size=3)), max_size=4),
)
def test_a_damaged_table_gives_samples_or_an_input_error(content, edits):
    content = content.encode() if isinstance(content, str) else content
    for place, junk in edits:
        content = content[: place % len(content)] + junk + content[place % len(content) + 1 :]
    try:
        assert np.isfinite(read(content).x).all()
    except jnll.InputError as error:
        assert str(error)


def test_written_text_stays_text():
    write_csv(stream := io.StringIO(), ["=1+1", " @x", "-a", "b,c"], np.array([[0.1, -2, 1e-300, 4]]))
    assert stream.getvalue() == "'=1+1,' @x,'-a,\"b,c\"\n0.1,-2.0,1e-300,4.0\n"
    assert printable("\x1b[31mα\u202e") == r"\x1b[31mα\u202e"


def test_labels_that_start_like_a_comment_are_runs(tmp_path):
    assert len(jnll.read_table(CASES / "hash_labels.csv", categories="kind")) == 36
    (tmp_path / "all.csv").write_text("kind;a;y\n#4;0,5;1\n#6;0,25;2\n#4;1;3\n")
    assert jnll.read_table(tmp_path / "all.csv", categories="kind").levels[0] == ("#4", "#6")


@pytest.mark.parametrize("line", ["#0.5,0.3,7", "# 0.5,0.3,7", "#steel,0.3,7"])
def test_a_skipped_line_that_could_be_a_run_is_named(line):
    first = "steel" if "steel" in line else "0.1"
    text = f"a,b,y\n{first},0.2,3\n{line}\n# a remark\n{first},0.7,5\n"
    with pytest.warns(jnll.JnllWarning, match="could be a run: line 3 of"):
        assert jnll.read_table(io.StringIO(text), categories="a").y.tolist() == [3, 5]


def test_which_labels_are_one_level():
    assert jnll.read_table(CASES / "version_labels.csv", categories="kind").levels[0] == ("1.1", "1.10", "2")
    with pytest.warns(jnll.JnllWarning, match="both 'Steel' and 'steel'"):
        text = "m,n,y\ncaf\u00e9,2,1\ncafe\u0301,2.0,2\nSteel,3,3\nsteel,3,4\n"
        levels = jnll.read_table(io.StringIO(text), categories="m,n").levels
    assert levels == (("Steel", "caf\u00e9", "steel"), ("2", "3"))


def test_the_first_of_three_header_lines_gives_the_names():
    assert jnll.read_table(CASES / "three_header_lines.csv", target="y").names == ("a", "b", "c")
