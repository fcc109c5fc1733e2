import dataclasses
import io
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import dtwin_jax as dt
from dtwin_jax._candidates.offsets import offset
from dtwin_jax._storage import _digest

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def worn(duffing):
    truth = {"x": "x'' + 2*x' + 880*x = u - 1e5*x^3 - 3*sign(x')"}
    record = duffing.records[0]
    model = dt.Model.from_equations(truth, inputs=["u"])
    records = dt.simulate(model, record.time, record["u"], duffing.initial, noise=0.01, seed=1)
    return dt.update(duffing.nominal, records)


@pytest.fixture
def saved(duffing_twin, tmp_path):
    duffing_twin.save(tmp_path / "a.twin")
    return tmp_path / "a.twin"


def test_printout_says_which_parameter_moved(worn):
    assert {estimate.term for estimate in worn.terms} == {"x", "x^3", "sign(x')"}
    move = worn.to_dict()["parameters"]["k"]
    assert move["change"] == pytest.approx(-120, abs=4 * move["sd"])
    shown = re.search(r"k: (\S+)% ± ", str(worn))[1]
    assert float(shown) == pytest.approx(move["change"] / 10, abs=0.01)
    assert not worn.warnings
    assert "x: Coulomb friction" in str(worn)


def test_ladder_climbs_to_the_twin(worn):
    assert [rung.terms for rung in worn.ladder] == [1, 2, 3]
    assert worn.ladder[0].explained < worn.ladder[1].explained < worn.ladder[2].explained == 1
    assert worn.ladder[2].free_run_error < worn.ladder[0].free_run_error / 3
    for rung in worn.ladder:
        short = worn.simplified(terms=rung.terms)
        assert short.perturbation == rung.perturbation
        assert np.mean(np.count_nonzero(short.draws, axis=1) == rung.terms) > 0.5
    assert worn.simplified(0).perturbation == {"x": "0"}


def test_symbolic_forms(duffing_twin):
    equation, x = duffing_twin.to_sympy()["x"], sympy.Symbol("x", real=True)
    assert float(equation.rhs.coeff(x, 3)) == duffing_twin.terms[0].mean
    left, right = duffing_twin.to_latex().split("&=")
    assert r"\ddot{x}" in left
    assert "x^{3}" in right


def test_updated_model_is_unchanged_by_the_same_record(duffing, duffing_twin):
    assert not dt.update(duffing_twin.to_model(), duffing.records).terms


def test_a_seed_fixes_the_result(duffing, duffing_twin):
    same, other = (dt.update(duffing.nominal, duffing.records, seed=seed) for seed in (0, 1))
    assert same.to_dict() == duffing_twin.to_dict() != other.to_dict()


def test_figures_show_the_findings(worn, duffing):
    stems = worn.plot("inclusion").axes[0].collections[1].get_offsets()[:, 1]
    assert list(stems) == [estimate.pip for estimate in worn.candidates]
    assert sum(axes.get_visible() for axes in worn.plot("posterior").axes) == 6
    velocity, force = worn.plot("forces").axes[1].lines[0].get_data()
    assert force[velocity > 0.1] == pytest.approx(-3, rel=0.1)
    assert list(worn.plot("ladder").axes[0].lines[0].get_xdata()) == [1, 2, 3]
    forecast = worn.predict(duffing.records[0])
    drawn = [list(line.get_ydata()) for line in forecast.plot(duffing.records[0]).axes[0].lines]
    assert sorted(drawn) == sorted([list(forecast.mean["x"]), list(duffing.records[0]["x"])])


def test_report_is_self_contained_and_escapes_text(duffing, tmp_path):
    record = duffing.records[0]
    hostile = dt.Record(record.time, {**record.channels, "<script>$a_$": record.time})
    dt.update(duffing.nominal, hostile).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 4
    assert page.index("Verdict: changed") < page.index("Frequency response") < page.index("<pre>")


@settings(max_examples=10)
@given(st.floats(allow_nan=False, allow_infinity=False), st.text(), st.integers(0, 3))
def test_save_then_load_gives_the_same_twin(worn, tmp_path_factory, number, text, terms):
    changes = {"flaws": (offset(text),), "flaw_values": np.array([number])}
    changes["caveats"] = (dt.Caveat("reading", text),)
    twin = dt.Twin(dataclasses.replace(worn._findings, **changes)).simplified(terms)
    path = tmp_path_factory.mktemp("saved") / "a.twin"
    twin.save(path)
    loaded = dt.load(path)
    assert loaded.to_dict() == twin.to_dict()
    assert np.array_equal(loaded.draws, twin.draws)


def test_a_loaded_twin_forecasts_the_same(duffing, duffing_twin, saved):
    first, second = (twin.predict(duffing.records[0]) for twin in (duffing_twin, dt.load(saved)))
    np.testing.assert_allclose(first.draws["x"], second.draws["x"], atol=1e-12)
    assert first.draws["x"][:, -1].std() > 1e-5


@pytest.mark.parametrize("name", ["version-1", "version-1-offset", "version-2", "version-3"])
def test_each_version_opens_whole(name):
    twin = dt.load(FIXTURES / f"{name}.twin")
    stored = json.loads((FIXTURES / f"{name}.twin.json").read_text(encoding="utf-8"))
    now = twin.to_dict()
    for name, move in now["parameters"].items():
        now["parameters"][name] = {key: move[key] for key in stored["parameters"][name]}
    assert {key: now[key] for key in stored} == stored
    assert twin.verdict == "changed"
    assert twin.predict([0, 0.01], 0.0, {"x": 0.1}).mean["x"][1] == pytest.approx(0.090, abs=1e-3)


def test_version_4_opens_with_its_parameter_and_element():
    twin = dt.load(FIXTURES / "version-4.twin")
    stored = json.loads((FIXTURES / "version-4.twin.json").read_text(encoding="utf-8"))
    assert {key: twin.to_dict()[key] for key in stored} == stored
    assert "m1" in twin.parameters and twin.elements[0]["kind"] == "hysteresis"
    assert list(twin.predict([0, 0.01], 0.0, [0.01, 0.0]).mean) == ["x1", "x1'", "z"]


def test_other_stored_keys_need_another_version(saved):
    def outline(path):
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
        return header["version"], set(header["content"]), set(header["content"]["terms"][0])

    assert outline(saved) == outline(FIXTURES / "version-4.twin")


def rewritten(path, edit, sign=False):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    edit(members)
    if sign:
        members["sha256"] = _digest({k: v for k, v in members.items() if k != "sha256"})
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def replacing(old, new):
    return lambda members: members.update({"header.json": members["header.json"].replace(old, new)})


def test_truncated_or_corrupted_file_is_refused(saved):
    whole = saved.read_bytes()
    for data in (b"", whole[: len(whole) // 2], whole[:-5], whole[:900] + b"x" * 9 + whole[909:]):
        saved.write_bytes(data)
        with pytest.raises(dt.InputError, match=r"a\.twin is truncated or damaged"):
            dt.load(saved)


@pytest.mark.parametrize(
    ("edit", "sign", "cause"),
    [
        (replacing(b'"k": 1000', b'"k": 1001'), False, "altered"),
        (replacing(b'"version": ', b'"version": 9'), False, "newer release"),
        (replacing(b'"x^3"', b'"__import__(1)"'), True, "unknown function"),
        (replacing(b'"pip"', b'"pop"'), True, "not a valid twin"),
    ],
)
def test_altered_or_newer_file_is_refused(saved, edit, sign, cause):
    with pytest.raises(dt.InputError, match=cause):
        dt.load(rewritten(saved, edit, sign))


def test_pickle_in_a_file_is_not_run(saved, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    buffer = io.BytesIO()
    np.save(buffer, np.array([Trap()]), allow_pickle=True)
    rewritten(saved, lambda members: members.update({"0.npy": buffer.getvalue()}), sign=True)
    with pytest.raises(dt.InputError, match="not a valid twin"):
        dt.load(saved)
    assert not (tmp_path / "ran").exists()


def test_failed_write_keeps_the_old_file(saved, worn, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dt.InputError, match="No space left"):
        worn.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
