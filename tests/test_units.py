"""A header's units are converted to the model's, and results carry theirs."""

import io
import math

import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._observations import observe
from dtwin_jax._starter import _units

EQUATION = {"x": "m*x'' + c*x' + k*x = u"}
PARAMETERS = {"m": 1, "c": 2, "k": 900}


def seen(header, column, own="m"):
    """What a sample of 2 becomes, and the codes of the warnings."""
    units = {"x": own} if own else None
    model = dt.Model.from_equations({"x": "x'' + x = 0"}, columns={"a": column}, units=units)
    found = observe(model, [dt.Record([0], {"a": [2]}, units={"a": header})])
    return found.series[0].values.item(), [caveat.code for caveat in found.caveats]


@pytest.mark.parametrize(
    ("header", "column", "own", "value"),
    [
        ("mm", "x", "m", 0.002),
        ("MM", "x", "m", 0.002),
        ("µm", "x", "mm", 0.002),
        ("mils", "x", "m", 5.08e-5),
        ("in/s", "x'", "m", 0.0508),
        ("g", "x''", "m", 19.6133),
        ("mg", "x''", "mm", 19.6133),
        ("gal", "x''", "m", 0.02),
        ("m/s²", "-x''", "mm", -2000),
        ("ms-2", "x''", "m", 2),
        ("m/s2", "x", "g", 2 / 9.80665),
        ("rpm", "x'", "rad", math.pi / 15),
        ("Hz", "x'", "rad", 4 * math.pi),
        ("°", "x", "rad", math.pi / 90),
        ("Deg C", "x", "K", 275.15),
        ("microstrain", "x", "1", 2e-6),
        ("kNm", "x", "N*m", 2000),
        ("mm", "1000*x", "m", 0.002),
        ("mm", {"measures": "x", "scale": 0.001}, "m", 0.002),
        ("V", {"measures": "x", "scale": 5, "unit": "mm"}, "m", 0.01),
    ],
)
def test_conversions(header, column, own, value):
    assert seen(header, column, own) == (pytest.approx(value), [])


def test_what_cannot_be_converted_is_never_silent():
    with pytest.raises(dt.InputError, match="is in mV, which cannot be converted to m"):
        seen("mV", "x")
    assert seen("Zoll", "x") == seen("mm", "x", None) == (2, ["units"])
    assert seen("9**9**9**9", "x") == (2, ["units"])


@pytest.mark.parametrize(
    ("units", "cause"),
    [
        ({"x": "mm", "u": "N", "k": "N/m"}, "parameters are not converted"),
        ({"x": "furlongs per"}, "not known"),
        ({"y": "m"}, "no entry 'y'"),
    ],
)
def test_bad_units_are_refused(units, cause):
    with pytest.raises(dt.InputError, match=cause):
        dt.Model.from_equations(EQUATION, PARAMETERS, ["u"], units=units)


def test_results_are_printed_with_units_even_in_cp1252(duffing, tmp_path, monkeypatch):
    record = duffing.records[0]
    scaled = {"x": 1e3 * record["x"], "x'": record["x'"] / 0.0254, "u": record["u"] / 1e3}
    logged = dt.Record(record.time, scaled, units={"x": "mm", "x'": "in/s", "u": "kN"})
    model = dt.Model.from_equations(
        {"x": "x'' + 2*x' + κ*x = u"}, {"κ": 800}, ["u"], units={"x": "m", "u": "N"}
    )
    dt.update(model, logged, diffusion={"x": 0.1}).save(tmp_path / "a.twin")
    twin = dt.load(tmp_path / "a.twin")
    terms = {each["term"]: each for each in twin.to_dict()["equations"]["x"]["terms"]}
    assert (terms["x^3"]["mean"], terms["x^3"]["unit"]) == (pytest.approx(-1e5, rel=0.06), "N/m^3")
    assert (twin.units["κ"], twin.units["x'"]) == ("N/m", "m/s")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(console := io.BytesIO(), "cp1252"))
    print(twin, flush=True)
    shown = console.getvalue().decode("cp1252")
    assert all(part in shown for part in ("kappa: +2", " N/m)", " N/m^3", "x 0.1 N*s^0.5"))


def test_a_starting_model_states_units_only_where_all_columns_convert():
    headers = {"d": "mm", "a": "g", "b": "g", "c": "V", "f": "kN"}
    record = dt.Record([0], dict.fromkeys(headers, np.ones(1)), units=headers)
    roles = {"d": "x1", "a": "x1''", "b": "x2''", "c": "x3''", "f": "u"}
    assert _units(record, roles) == {"x1": "mm", "x2": "m", "u": "kN"}
