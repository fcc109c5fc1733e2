"""Layouts that instruments write, each made here from known values."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dtwin_jax._errors import InputError
from dtwin_jax._records import describe, read

N = np.arange(43)
T = N * 0.005
X, U = np.sin(N / 9 + 1).round(4), np.random.default_rng(0).normal(size=43).round(4)


def rows(form, start=0, stop=None):
    cells = zip(N[start:stop], T[start:stop], X[start:stop], U[start:stop], strict=True)
    return "".join(form.format(n=n, t=t, ms=5 * n, x=x, u=u) + "\n" for n, t, x, u in cells)


def along(values, width, form="{:15.7E}"):
    lines = (values[n : n + width] for n in range(0, len(values), width))
    return "".join("".join(map(form.format, line)) + "\n" for line in lines)


def beside(name, unit, values):
    settings = ["Record Length,43", "Sample Interval,5e-3", ",", f"Source,{name}"]
    settings += [f"Vertical Units,{unit}", "Vertical Scale,2.0", "Yzero,0.0"] + [","] * 36
    return [f"{s},,{t:.3f},{v}," for s, t, v in zip(settings, T, values, strict=True)]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("instruments") / "export.txt"

    def load(text, **options):
        path.write_text(text, encoding="utf-8")
        return read(path, **options)

    return load


CSV, TABS = "{t:.3f},{x},{u}", "{t:.3f}\t{x}\t{u}"
MTS = "\nData Acquisition\t\t\tTime:\t2.3\tSec\nRunning Time\tStroke\tForce\nSec\tmm\tkN\n"
CATMAN = (
    "CATMAN\n\n02.01.2020\nCHANNELS: 3\n\nTime  1 - fast\tStroke\tLoad\ns\tmm\tkN\n"
    "dt =5 ms\tdt =5 ms\tdt =5 ms\nMX840\tMX840\tMX840\n0\t1234\t1235\n-\tV\tmV/V\n"
    "-\tBessel\tBessel\nOff\tOff\tOff\n\n"
)
# Each export, with the names and the units of X and U in it.
TABLES = {
    "a counter, and the step in two more columns": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,0,5e-3\n" + rows("{n},{x},{u},"),
        {"CH1": "Volt", "CH2": "Volt"},
    ),
    "the step beside the names": (
        "CH1(V),CH2(V),t0 = 0s, tInc = 5e-03,\n" + rows("{x},{u},,"),
        {"CH1": "V", "CH2": "V"},
    ),
    "an index, and the step above": (
        "Time interval  :,5000.0uS\n\nindex,A(mV),B(mV)\n" + rows("{n},{x},{u}"),
        {"A": "mV", "B": "mV"},
    ),
    "a rate above": ("# Sample rate: 0.2 kHz\nx,u\n" + rows("{x},{u}"), {"x": "", "u": ""}),
    "ticks of the stated step": (
        "Sampling frequency [Hz];200\nTick;x;u\n" + rows("{ms};{x};{u}"),
        {"x": "", "u": ""},
    ),
    "channels named by number": (
        "x-axis,1,2\nsecond,Volt,Volt\n" + rows(CSV),
        {"1": "Volt", "2": "Volt"},
    ),
    "units among the settings": (
        "Model,MSO\nSample Interval,0.005\nVertical Units,V,A\nLabel,,\nTIME,CH1,CH2\n" + rows(CSV),
        {"CH1": "V", "CH2": "A"},
    ),
    "settings beside each channel": (
        "\n".join(map("".join, zip(beside("CH1", "V", X), beside("CH2", "A", U), strict=True))),
        {"CH1": "V", "CH2": "A"},
    ),
    "units above a row of processing": (
        '"TOA5","Rig"\n"TIMESTAMP","a","b"\n"TS","ue","oC"\n"","Min","Min"\n'
        + rows('"2020-01-02 10:00:{t:06.3f}",{x},{u}'),
        {"a": "ue", "b": "oC"},
    ),
    "repeated headers": (
        "MTS793|MPT\n" + MTS + rows(TABS, 0, 20) + MTS + rows(TABS, 20),
        {"Stroke": "mm", "Force": "kN"},
    ),
    "results above the data": (
        "Results\n,Peak,Yield,Energy\n,(N),(N),(J)\n1,20.5,12.5,3.5\n\n"
        ",Time,Extension,Load\n,(s),(mm),(N)\n" + rows("," + CSV),
        {"Extension": "mm", "Load": "N"},
    ),
    "a long header, and stamps too coarse": (
        CATMAN + rows("{t:.2f}\t{x}\t{u}\t").replace(".", ","),
        {"Stroke": "mm", "Load": "kN"},
    ),
    "names on two lines": (
        "! Time  Wind  Wind\n!  Speed  Dir\n! (sec)  (m/s)  (deg)\n" + rows("{t:.3f}  {x}  {u}"),
        {"Wind Speed": "m/s", "Wind Dir": "deg"},
    ),
    "names with spaces between spaces": (
        "Test Time (s)   Axial Stroke (mm)   Axial Load (N)\n" + rows("{t:.3f}  {x}  {u}"),
        {"Axial Stroke": "mm", "Axial Load": "N"},
    ),
    "a closing sentence": (
        "Time  x  u\n(s)  (m)  (kN-m)\n" + rows("{t:.3f}  {x}  {u}") + "\nClosed on 2-Jan at 10.\n",
        {"x": "m", "u": "kN-m"},
    ),
    "epoch nanoseconds": (
        "time,x,u\n" + rows("1700000000{ms:03d}000000,{x},{u}"),
        {"x": "", "u": ""},
    ),
    "a label before each row of the heading": (
        '"Model","R8"\n"TraceName","a","b"\n"BlockSize",43,43\n"Date","2020/01/02","2020/01/02"\n'
        '"VUnit","V","kN"\n"SampleRate",200.0,200.0\n"HUnit","s","s"\n' + rows(",{x},{u}"),
        {"a": "V", "b": "kN"},
    ),
    "labels above the time": (
        "ID,EDX\nSampling Frequency (Hz),200\nCH Name,a,b\nRange,5,5\nUnit,um/m,kN\n" + rows(CSV),
        {"a": "um/m", "b": "kN"},
    ),
    "a label before the names": (
        ";Title, logger\n;Headers, time,Ax,Ay\n" + rows(CSV) + ";shutdown: switched off\n",
        {"Ax": "", "Ay": ""},
    ),
    "a word for time among the units": (
        "Elapsed Time,CH1,CH2\nTime,V,degC\n" + rows("10:00:{t:06.3f},{x},{u}"),
        {"CH1": "V", "CH2": "degC"},
    ),
    "units that end the names": (
        "t/ms;s_mm;F / kN\n" + rows("{ms};{x};{u}") + "43 samples written\n",
        {"s_mm": "mm", "F / kN": "kN"},
    ),
    "a unit in a sentence": (
        "x;u;Time since start in ms\n" + rows("{x};{u};{ms}"),
        {"x": "", "u": ""},
    ),
    "a unit in camel case": ("elapsedTimeMs,x,u\n" + rows("{ms},{x},{u}"), {"x": "", "u": ""}),
    "an even first column": ("Abscissa,x,u\n" + rows(CSV), {"x": "", "u": ""}),
    "a time before each channel": (
        "X [s],x,X [s],u\n" + rows("{t:.3f},{x},{t:.3f},{u}"),
        {"x": "", "u": ""},
    ),
}
PEER = "PEER RECORD\nEvent, 1/2/2001, Site, 90\nACCELERATION TIME SERIES IN UNITS OF G\n"
SERIES = {
    "a short last line": (PEER + "NPTS=  43, DT=  .0050 SEC,\n" + along(X, 5), "g"),
    "values before their names": (PEER + " 43  0.005  NPTS, DT\n" + along(X, 8), "g"),
    "padded": (PEER + "NPTS= 43, DT= .005\n" + along([*X, 0, 0], 5), "g"),
    "run together": (PEER + "NPTS= 43, DT= .005 SEC\n" + along(X, 5, "{:11.4E}"), "g"),
    "a sentence": (
        "Station 4\n 1 2 3\n43 points of accel data equally spaced at .005 sec, in cm/sec2.\n"
        + along(X, 8, "{:10.5f}")
        + "End of data\n",
        "cm/sec2",
    ),
    "counts": (
        "Sampling Freq(Hz) 200Hz\nDuration Time(s)  0.215\nScale Factor  2(gal)/20000\nMemo.\n"
        + along(1e4 * X, 8, "{:9.0f}"),
        "gal",
    ),
    "no count": ("dt = 0.005\n" + along(X, 5), None),
    "one to a line": ("SAMPLING_INTERVAL_S: 0.005\nNDATA: 43\nUNITS: g\n" + along(X, 1), "g"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(load, name):
    text, units = TABLES[name]
    record = load(text)
    assert {name: record.units.get(name, "") for name in record.channels} == units
    assert_array_equal([*record.channels.values()], [X, U])
    assert_allclose(record.time, T, atol=1e-12)


@pytest.mark.parametrize("name", SERIES)
def test_one_series(load, name):
    text, unit = SERIES[name]
    record = load(text)
    ((channel, values),) = record.channels.items()
    assert_allclose([record.time, values], [T, X], atol=1e-12)
    assert record.units.get(channel) == unit


def test_a_series_that_is_cut_short_is_refused(load):
    with pytest.raises(InputError, match="promises 43 values, but 35"):
        load(PEER + "NPTS= 43, DT= .005 SEC\n" + along(X[:35], 5))


def test_a_table_is_not_taken_for_a_series(load):
    for title in ("NPTS= 43, DT= .005\n", "dt = 0.005\n"):
        record = load(title + rows("{x} {x} {x} {x}"))
        assert (len(record), len(record.channels), record.time[1]) == (43, 4, 0.005)
    assert len(load(along(X[:40], 5), wrapped=False).channels) == 5
    assert_array_equal(load(along(U, 5), wrapped=True)["column1"], U)


@pytest.mark.parametrize(
    "title",
    [
        "Rate: 2 mm/min",
        "Strain rate 5 Hz",
        "Sample rate: 1,000 Hz",
        "Interval: 00:00:05",
        "dt = 1/256",
        "Sample interval: 5 rows",
        "dt = 0.1 s\nSample rate: 50 Hz",
        "Width 5",
    ],
)
def test_a_doubtful_step_is_not_used(load, title):
    assert load(f"{title}\nx,u\n" + rows("{x},{u}")).time is None


def test_a_given_rate_outweighs_what_is_inferred(load):
    record = load("dt = 0.005\nx,u\n" + rows("{x},{u}"), rate=10)
    assert record.time[1] == 0.1 and "the heading says" in record.notes[-1]
    record = load("Cycle Time,x,u\n" + rows(CSV), rate=10)
    assert record.time[1] == 0.1 and "Cycle Time" in record
    record = load("Test Time,x,u\n" + rows(CSV))
    assert record.with_time("Test Time") is record


@pytest.mark.parametrize("heading", ["Stroke", "x", "Frequency", "Level [mm]", "T1 [K]"])
def test_a_ramp_is_not_the_time(load, heading):
    assert load(f"{heading},a,b\n" + rows(CSV)).time is None


def test_stamps_that_are_not_seconds_are_not_taken_for_them(load):
    days = load("DateTime,x\n44000.5,1\n44000.75,2\n44001,3\n")
    assert days.time.tolist() == [0, 21600, 43200]
    ticks = "timestamp,x\n" + rows("81{ms:03d}000000,{x}")
    with pytest.raises(InputError, match=r"too long for seconds.*time_unit"):
        load(ticks)
    assert_allclose(load(ticks, time_unit="ns").time, 81 + T)


def test_runs_are_offered_and_chosen(load):
    names = [f"{name} Run #{n}" for n in (1, 2) for name in ("Time (s)", "Position (m)")]
    both = rows("{t},{x},{t},{u}", 0, 30) + rows("{t},{x},,", 30)
    below = "t,x [m]\n" + rows("{t},{x}") + "t,x [m]\n" + rows("{t},{u}", 0, 30)
    for text, second in ((",".join(names) + "\n" + both, "Run #2"), (below, "run2")):
        with pytest.raises(InputError, match=f"'{second}'.*group="):
            load(text)
        record = load(text, group=second)
        assert_allclose([record.time, *record.channels.values()], [T[:30], U[:30]])
        assert [*record.units.values()] == ["m"]


def test_a_repeated_header_with_other_units_is_refused(load):
    with pytest.raises(InputError, match="do not repeat their header"):
        load(MTS + rows(TABS, 0, 20) + MTS.replace("mm", "in") + rows(TABS, 20))


def test_each_time_column_serves_its_own_channels(load):
    lines = [
        f"{T[n]:.3f},{X[n]}," + (f"{T[2 * n]:.3f},{U[n]}" if n < 22 else ",") for n in range(43)
    ]
    record = load("Time 1 [s],x,Time 2 [s],u\n" + "\n".join(lines))
    assert_allclose([record.time, record["x"]], [T, X])
    assert_array_equal(record["u"][::2], U[:22])
    assert np.isnan(record["u"][1::2]).all()


EXPORTS = [text for text, _ in (*TABLES.values(), *SERIES.values())]
PIECES = ["", "\n", "\n\n", ",", "\t", " ", '"', "-", "0", "1e999", "nan", "s", "Time", "dt=0", "!"]
damage = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 20, 2000]), st.sampled_from(PIECES))


@settings(max_examples=300)
@given(st.sampled_from(EXPORTS), st.lists(damage, min_size=1, max_size=4))
def test_a_damaged_export_is_read_or_refused(load, text, damages):
    for where, length, piece in damages:
        # Most of the damage goes to the heading, where most is decided.
        at = int(where**3 * len(text))
        text = text[:at] + piece + text[at + length :]
    with contextlib.suppress(InputError):
        record = load(text)
        assert record.time is None or (np.diff(record.time) > 0).all()
        assert "samples" in str(describe(record))
