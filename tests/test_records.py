"""The record itself, its time axis, its description, and text decoding."""

import copy
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dtwin_jax._errors import InputError
from dtwin_jax._records import Record, decode_text, describe, read, write_table

COUNT = np.arange(2000)


def test_a_record_is_an_immutable_copy():
    x = np.array([1.0, np.nan, 3.0])
    record = Record([0, 1, 2], {"x": x, "u": pd.Series([1, 2, 3])}, units={"x": "m"})
    x[0] = 9
    assert_array_equal(record["x"], [1, np.nan, 3])
    assert copy.deepcopy(record).units == {"x": "m"}
    with pytest.raises(ValueError, match="read-only"):
        record["u"][0] = 0
    with pytest.raises(AttributeError):
        record.time = None


@pytest.mark.parametrize(
    ("time", "x", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "row 3, where 1 follows 2"),
        ([2, 1, 0], [1, 2, 3], "backwards"),
        ([0, np.nan, 2], [1, 2, 3], "time is missing in row 2"),
        ([0, 1, 2], [1, np.inf, 3], "'x' is infinite in row 2"),
        ([0, 1, 2], [1, 2], "'x' has 2 samples, but the time has 3"),
        ([0, 1], [[1, 2], [3, 4]], "1-D"),
        ([0, 1], [1j, 2], "real numbers"),
        ([], [], "no samples"),
    ],
)
def test_bad_arrays_are_refused_by_name(time, x, message):
    with pytest.raises(InputError, match=message):
        Record(time, {"x": x})


def test_dates_count_from_the_first_sample():
    dates = pd.date_range("2025-03-30 01:59:59.5", periods=3, freq="500ms", tz="Europe/Berlin")
    assert_array_equal(Record(dates, {"x": [1, 2, 3]}).time, [0, 0.5, 1])


def test_rate_span_and_time_column():
    untimed = Record(None, {"x": range(6), "clock": range(0, 600, 100)}, units={"clock": "ms"})
    timed = untimed.with_time("clock")
    assert_array_equal(timed.time, untimed.with_rate(10).time)
    assert_array_equal(timed.between(3 * 0.1, 0.5)["x"], [3, 4])
    assert timed.with_rate(10.05) is timed
    for call, message in [
        (lambda: timed.with_rate(11), "10 Hz.*11 Hz"),
        (lambda: timed.between(2, 3), "within 0 to 0.5"),
        (lambda: untimed.between(0, 1), "--rate"),
        (lambda: timed["clock"], "columns are 'x'"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("rate", "rounding"),
    [
        (610.35, lambda t: t.round(4)),
        (610.35, lambda t: t.round(3)),
        (610.35, lambda t: t.round(2)),
        (1024, lambda t: t.round(3)),
        (300, lambda t: np.floor(t * 1000) / 1000),
        (610.35, lambda t: [float(f"{value:.5g}") for value in t]),
        (1000, lambda t: t.astype(np.float32)),
        (1000, lambda t: t + 1.7e9),
    ],
)
def test_rounded_stamps_return_to_their_grid(rate, rounding):
    record = read({"t": rounding(COUNT / rate), "x": COUNT})
    assert_allclose(np.diff(record.time), 1 / rate, rtol=3e-5)
    assert np.ptp(np.diff(record.time)) < 1e-12
    assert any("restored" in note for note in record.notes)


@pytest.mark.parametrize(
    "time",
    [
        np.delete(COUNT, 1000) / 1000,
        np.delete(COUNT, [500, 1000, 1500]) / 500,
        np.delete((COUNT / 610.35).round(4), 700),
        (COUNT / 100 + np.random.default_rng(0).uniform(0, 0.003, 2000)).round(4),
    ],
)
def test_gaps_and_jitter_are_kept_exactly(time):
    assert_array_equal(read({"t": time, "x": time}).time, time)


def test_a_repeated_row_is_not_taken_for_rounding():
    with pytest.raises(InputError, match="row 1002"):
        read({"t": np.insert(COUNT, 1000, 1000) / 1000, "x": np.zeros(2001)})


def test_headings_cannot_run_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "a.csv", {"t": [0.1], "=1+1": [2], 'a,"b"': [3]})
    assert (tmp_path / "a.csv").read_text() == 't,\'=1+1,"a,""b"""\n0.1,2.0,3.0\n'
    assert list(read(tmp_path / "a.csv").channels) == ["=1+1", 'a,"b"']


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_text_is_decoded(encoding):
    assert decode_text("m = 1 # µm’\r\nk = 2\r".encode(encoding), "a") == "m = 1 # µm’\nk = 2\n"


def test_undecodable_text_names_its_line():
    with pytest.raises(InputError, match="line 2"):
        decode_text(b"a\n\xff", "model.toml", "utf-8")


def test_description_finds_what_was_put_in():
    time = np.delete(COUNT, range(1000, 1050)) / 100
    x = np.sin(2 * np.pi * 3 * time) + 0.5 * np.sin(2 * np.pi * 11 * time)
    x[5] = np.nan
    slow = np.sin(2.1 * time)
    noise = np.random.default_rng(0).normal(size=len(time))
    channels = {"x": x, "cut": slow.clip(max=0.8), "coarse": slow.round(2), "noise": noise}
    found = describe(Record(time, channels | {"dead": time * np.nan}, constants={"g": 2}))
    summary = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert summary == found.to_dict()
    assert (summary["rate"], summary["gaps"]) == (pytest.approx(100), [[9.99, 10.5]])
    assert found.channels[0].frequencies == pytest.approx((3, 11), rel=0.03)
    assert found.channels[3].frequencies == ()
    assert [c.missing for c in found.channels] == [1, 0, 0, 0, len(time)]
    assert [c.clipped for c in found.channels] == [0, np.sum(slow >= 0.8), 0, 0, 0]
    assert "9.99 to 10.5 s" in str(found)


def test_untimed_and_single_samples_are_described():
    found = describe(Record(None, {"x": np.sin(2 * np.pi * 0.1 * COUNT)}))
    assert found.channels[0].frequencies == pytest.approx((0.1,), rel=1e-3)
    assert "cycles/sample" in str(found)
    assert describe(Record([0], {"x": [1]})).rate is None


def test_text_is_read_without_heavy_imports(tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n0,1\n")
    code = (
        "import sys; from dtwin_jax._records import read; read('a.csv');"
        "assert not {'jax', 'sympy', 'pandas', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
