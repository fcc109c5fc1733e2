"""Text files as people save them give the values of the clean file, or name what is wrong."""

import contextlib

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dtwin_jax._errors import InputError
from dtwin_jax._records import Record, describe, read

ROWS = "0,1.5,-1200.25\n0.5,2.5,3\n1,-3.5,4e-3\n"
CLEAN = "t,x,x'\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "record.csv"


@pytest.fixture(scope="module")
def load(path):
    def load(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


def stamped(heading, *stamps):
    rests = [line.split(",", 1)[1] for line in CLEAN.splitlines()]
    return "".join(f"{a},{b}\n" for a, b in zip((heading, *stamps), rests, strict=True))


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("t,x [µm],x’\n" + ROWS).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "padded": CLEAN + "\0\0\0",
    "decimal comma": GERMAN,
    "decimal comma and spaces": GERMAN.replace(";", "  "),
    "decimal comma in some columns": GERMAN.replace("0,5", "0.5"),
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("-1200.25", '"-1,200.25"'),
    "minus sign": CLEAN.replace("-", "−"),
    "accounting": CLEAN.replace("-3.5", "(3.5)").replace("-1200.25", "1200.25-"),
    "fortran": CLEAN.replace("e-", "D-"),
    "spaces with units": "Time (s)  x (mm)  x′ [m/s]\n" + ROWS.replace(",", "   "),
    "savetxt": "# run 4\n# t x x'\n" + ROWS.replace(",", " "),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "title": "sep=,\nPump 4, north\nRate,2\nDate,2025-01-31\n\n" + CLEAN,
    "groups and units": "clock,sensor,sensor\nt,x,x'\nsec,mm,-\n" + ROWS,
    "blank units": "t,x,x'\n-,-,-\n" + ROWS,
    "comment among data": CLEAN.replace("\n1,", "\n# paused\n\n1,"),
    "text column": "t,x,x',state\n" + ROWS.replace("\n", ',"on, ok"\n'),
    "pandas index": "".join(f"{n or ''},{row}\n" for n, row in enumerate(CLEAN.splitlines())),
    "milliseconds": stamped("Time (ms)", 0, 500, 1000),
    "unit in the name": stamped("time_us", 0, 500000, 1000000),
    "capital T": stamped("T", 0, 0.5, 1),
    "epoch": stamped("timestamp", 1700000000, 1700000000.5, 1700000001),
    "epoch in ms": stamped("t", 1700000000000, 1700000000500, 1700000001000),
    "footer": CLEAN + "\nClosed at 10:00\nMean,0.2,-399\n",
    "header again": CLEAN.replace("\n1,", "\nPage 2\nt,x,x'\n1,"),
    "zones": stamped(
        "at", "2025-01-31T23:59:59.5Z", "2025-02-01T01:00:00+01:00", "2025-02-01 00:00:00.5"
    ),
    "midnight": stamped("Zeit", "23:59:59.500", "00:00:00.000", "00:00:00.500"),
    "date and time": stamped(
        "Date,Time", "31.01.2025,23:59:59.5", "01.02.2025,0:00:00", "01.02.2025,0:00:00.5"
    ),
    "noon": stamped("time", "1/2/25 11:59:59.5 AM", "1/2/25 12:00:00 PM", "1/2/25 12:00:00.5 PM"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_record_saved_another_way(load, name):
    record = load(SAME[name])
    assert record.time.tolist() == [0, 0.5, 1]
    channels = {name: values.tolist() for name, values in record.channels.items()}
    assert channels == {"x": [1.5, 2.5, -3.5], "x'": [-1200.25, 3, 0.004]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1.5,2", "line 5 has 2 cell"),
        (CLEAN.replace(",3\n", ",3,7\n"), "line 3 has 4 cell"),
        (CLEAN.replace("1.5", "about 1.5"), "line 2 has 'about 1.5' in the column 'x'"),
        (CLEAN.replace("0.5", "#DIV/0!"), "line 3 has '#DIV/0!'"),
        (CLEAN.replace("0.5", "#N/A"), "time is missing in line 3"),
        (CLEAN.replace("2.5", "2_5"), "line 3 has '2_5'"),
        (CLEAN.replace("2.5", "inf"), "'x' is infinite in line 3"),
        (CLEAN + CLEAN, "the runs 'run1', 'run2'.*group="),
        (CLEAN + "t,y,z\n2,1,1\n", "line 5 has 't'"),
        (CLEAN + "Part 2\nt,y,z\n2,1,1\n", "lines 5 to 6.*do not repeat"),
        (CLEAN + "1.5x,2,3\n", "line 5 has '1.5x'"),
        (CLEAN + "\n0.7,1,1\n", "line 6, where 0.7 follows 1"),
        ("t,x,x\n" + ROWS, "two columns named 'x'"),
        ("t,x\n" + ROWS, "does not name the 3 columns"),
        ("t;x\n1;1,234\n2;2,345\n", "'1,234' in line 2.*decimal="),
        ("t;x\n1;1,5\n2;2.5\n", "mixes decimal"),
        ("x\n1,5\n2,25\n", "two numbers, or one"),
        (stamped("t [samples]", 1, 2, 3), "time_unit"),
        (stamped("t", 1700000000000, 1700010000000, 1700020000000), "time_unit"),
        (stamped("date", "01/02/2025", "01/03/2025", "01/04/2025"), "day_first"),
        ("t,x\n", "no rows of numbers"),
        ("", "empty"),
        (b"\x01\x02\0\0\x07" * 9, "binary"),
        (b"\x1f\x8b\x08", "Unpack"),
        pytest.param("1," * 5000, "4,096 columns", id="wide"),
        pytest.param("1" * (2 << 20), "line of more than", id="long"),
    ],
)
def test_what_is_wrong_is_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_options_settle_what_is_ambiguous(load):
    assert load("t;x\n1;1,234\n", decimal=",")["x"][0] == 1.234
    assert load("t;x\n1;1,234\n", decimal=".")["x"][0] == 1234
    assert load("x\n1,5\n2,25\n", decimal=",")["x"].tolist() == [1.5, 2.25]
    days = stamped("date", "01/02/2025", "01/03/2025", "01/04/2025")
    assert load(days, day_first=False).time[1] == 86400
    assert load(days, day_first=True).time[1] == 28 * 86400
    assert load(stamped("Tick", 0, 5, 9), time="tick", time_unit="ms").time[1] == 0.005
    assert list(load("t,сила\n0,1\n".encode("cp1251"), encoding="cp1251").channels) == ["сила"]
    assert load(CLEAN, time=False, rate=4).time[1] == 0.25


@pytest.mark.parametrize(
    "option",
    [{"rate": "9"}, {"rate": 0}, {"time": 1}, {"names": "x"}, {"decimal": ";"}, {"encoding": "?"}],
)
def test_bad_options_are_named(load, option):
    with pytest.raises(InputError, match=f"{next(iter(option))} is"):
        load(CLEAN, **option)


def test_names_and_units(load):
    record = load("t,abs(x),v (m/s),a″[g],acc[0],T\n0,1,2,3,4,20\n1,1,2,3,4,21\n")
    assert list(record.channels) == ["abs(x)", "v", "a''", "acc[0]", "T"]
    assert record.units == {"v": "m/s", "a''": "g"}
    assert load("x,u\nmm,N\n1,2\n").units == {"x": "mm", "u": "N"}
    assert list(load("Time,12:00:00\nx,u\n1,2\n").channels) == ["x", "u"]
    assert list(load('t,x"\n0,1\n').channels) == ["x''"]
    assert load(",0,1\n0,5,6\n1,7,8\n")["0"].tolist() == [5, 7]
    assert load("T,x\n21,1\n20,2\n").time is None


def test_without_a_header(load):
    record = load(ROWS)
    assert (list(record.channels), record.time[1]) == (["column2", "column3"], 0.5)
    assert "'column1' increases evenly" in record.notes[-1]
    assert load(ROWS, names=["t", "x [mm]", "u"]).units == {"x": "mm"}
    assert load("3 1\n1 2\n2 3\n").time is None


def test_missing_samples_stay_in_place(load):
    assert_array_equal(load("t,x\n0,\n1,n/a\n2,5\n3,NaN\n")["x"], [np.nan, np.nan, 5, np.nan])
    assert_array_equal(load("x\nnan\n1\n2\n")["x"], [np.nan, 1, 2])


def test_whatever_is_skipped_is_noted(load):
    for name, note in [
        ("text column", "'state' is left out"),
        ("title", "4 line(s)"),
        ("comment among data", "2 empty or comment"),
        ("thousands", "thousands separator"),
        ("code page", "cp1252"),
    ]:
        assert note in " ".join(load(SAME[name]).notes)
    assert load(CLEAN).notes == ()
    assert "cut short" in load("x\n" + "1.23456\n" * 9 + "1.2").notes[0]


def test_lines_are_counted_across_blocks(load, monkeypatch):
    monkeypatch.setattr("dtwin_jax._records.text.BLOCK", 1000)
    text = "t,x\n" + "".join(f"{n},{n / 7}\n" for n in range(3000))
    assert_array_equal(load(text)["x"], np.arange(3000) / 7)
    with pytest.raises(InputError, match="line 2502, where 1 follows 2499"):
        load(text.replace("\n2500,", "\n1,"))


doubles = st.floats(allow_nan=False, allow_infinity=False)
tables = st.lists(st.tuples(doubles, doubles), min_size=1, max_size=12)


@given(
    tables,
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("  ", "."), (", ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "Prüfstand 3", "# exported"]),
    st.sampled_from(["{}", '"{}"']),
)
@example(
    table=[(0.0, 0.0)], marks=("  ", "."), end="\n", encoding="utf-8", title="Rig 3", quote="{}"
)
def test_every_dialect_gives_the_same_doubles(load, table, marks, end, encoding, title, quote):
    rows = [("t", "x'", "x''")] + [(n / 4, *row) for n, row in enumerate(table)]
    lines = (marks[0].join(quote.format(c).replace(".", marks[1]) for c in row) for row in rows)
    record = load(end.join([title, *lines]).encode(encoding))
    assert [*zip(record.time, record["x'"], record["x''"], strict=True)] == rows[1:]


@given(tables, st.sampled_from(["u", "-u", "a;b", "a, b", "ü #2"]))
def test_save_then_read(path, table, name):
    x, u = np.transpose(table)
    Record(None, {"x''": x, name: u}, rate=610.35, units={"x''": "m/s²"}).save(path)
    record = read(path)
    assert_array_equal(
        [record.time, record["x''"], record[name]], [np.arange(len(x)) / 610.35, x, u]
    )
    assert record.units == {"x''": "m/s²"}


@given(st.lists(st.sampled_from([*"0123.,;\t \n\n\"'-#:tx(é", "nan", "1e999", "1:00", CLEAN])))
def test_any_text_is_read_or_refused(load, pieces):
    with contextlib.suppress(InputError):
        assert "samples" in str(describe(load("".join(pieces))))
