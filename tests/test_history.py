"""Histories: times, storage, alarms and coefficients."""

import dataclasses
import datetime
import json
import os

import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._history import tracking
from experiments.service_life import healthy_life, inspected, oscillator, sudden_loss

NOMINAL = oscillator()
STIFFNESS = [1000, 1000, 970, 970, 940]


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    return [inspected(k, rng) for k in STIFFNESS]


@pytest.fixture(scope="module")
def history(records):
    return dt.track(NOMINAL, records, [0, 10, 20, 30, 40])


@pytest.fixture(scope="module")
def twins(history):
    return [inspection.twin for inspection in history.inspections]


@pytest.fixture
def fitted(monkeypatch, records, twins):
    """The records that reach `update`, which answers from memory for those it has seen."""
    calls, known = [], dict(zip(map(id, records), twins, strict=True))

    def update(nominal, record, **options):
        calls.append(record)
        return known.get(id(record)) or dt.update(nominal, record, **options)

    monkeypatch.setattr(tracking, "update", update)
    return calls


def times(history):
    return [inspection.time for inspection in history.inspections]


def test_alarm_is_against_the_nominal_model_and_change_against_the_previous(history):
    assert [each.alarm for each in history.inspections] == [False, False, True, True, True]
    first, *since = (each.changed_since_previous for each in history.inspections)
    assert first is None
    assert since[0] < 0.2 and since[2] < 0.2 and since[1] > 0.99 and since[3] > 0.99
    assert history.changed_terms == (("x", "x"),)
    assert history.onsets["x", "x"].at == 20


def test_a_healthy_life_raises_no_alarm():
    history = healthy_life(100, inspections=10)
    assert not any(inspection.alarm for inspection in history.inspections)
    assert history.changed_terms == ()
    assert repr(history).startswith("Verdict: unchanged. No alarm in 10 inspections")


@pytest.mark.parametrize("seed", [100, 101, 102])
def test_three_percent_of_stiffness_is_caught_at_once(seed):
    assert [inspection.alarm for inspection in sudden_loss(seed).inspections] == [False, True]


def test_a_coefficient_is_known_where_it_was_not_selected(history):
    term, parameter = history.coefficient("x"), history.coefficient("k")
    sd = (parameter.upper - parameter.lower) / 3.92
    assert (np.abs(parameter.mean - STIFFNESS) < 4 * sd).all() and sd.max() < 5
    np.testing.assert_allclose(term.mean, 1000 - parameter.mean)
    np.testing.assert_allclose(history.coefficient("-2*x").mean, -term.mean / 2)
    assert term.pip[0] < 0.05 and term.pip[-1] > 0.9
    assert (term.label, parameter.label) == ("x", "k")


def test_a_look_alike_that_wins_once_does_not_blur_the_term(history, twins):
    found = twins[2]._findings
    rival = np.array([term.name == "sin(x)" for term in found.terms])
    fooled = dt.Twin(dataclasses.replace(found, selected=rival, pip=0.6 * rival))
    other = dt.track(NOMINAL, [*twins[:2], fooled, *twins[3:]])
    assert other.changed_terms == (("x", "x"),) and other.onsets["x", "x"].at == 2
    np.testing.assert_allclose(other.coefficient("x").upper, history.coefficient("x").upper)


def test_a_link_has_opposite_coefficients_in_its_two_equations():
    example = dt.examples.two_masses()
    history = dt.track(example.nominal, example.records)
    assert set(history.changed_terms) == {("x1^3", "x1"), ("(x1 - x2)^3", "x1")}
    link = history.coefficient("(x1 - x2)^3").mean
    np.testing.assert_allclose(link, -5e4, rtol=0.1)
    np.testing.assert_allclose(history.coefficient("(x1 - x2)^3", "x2").mean, -link)
    np.testing.assert_allclose(history.coefficient("(x2 - x1)^3", "x2").mean, link)
    assert "link x1–x2: cubic stiffness" in repr(history)
    with pytest.raises(dt.InputError, match="Say which"):
        history.coefficient("1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["x^9"], "not a candidate"), (["x", "y"], "equation must be")],
)
def test_an_unknown_coefficient_is_refused(history, arguments, message):
    with pytest.raises(dt.InputError, match=message):
        history.coefficient(*arguments)


def test_printout_and_dict(history):
    text = repr(history)
    assert "has changed. The first alarm was at 20; there was none at 10." in text
    assert "stiffness k: -" in text
    content = json.loads(json.dumps(history.to_dict(), allow_nan=False))
    own = history.inspections[0].twin.to_dict()
    extra = {"at": 0, "changed_since_previous": None, "alarm": False}
    assert content["inspections"][0] == {**own, **extra}
    assert content["onsets"] == [{"term": "x", "equation": "x", "at": 20}]
    assert sum(content["trends"][0]["probabilities"].values()) == pytest.approx(1)


def test_a_nominal_model_that_never_fitted_is_pointed_out(history, twins):
    assert "alarm_from_start" in [w.code for w in dt.track(NOMINAL, twins[2:]).warnings]
    assert "alarm_from_start" not in [w.code for w in history.warnings]


@pytest.mark.parametrize(
    ("at", "expected"),
    [
        (None, [0, 1]),
        (["1e2", " 2.5"], [2.5, 100]),
        (np.array([3, 4]), [3, 4]),
        (["2024-02-28", datetime.date(2024, 3, 1)], [0, 2]),
        ([datetime.datetime(2024, 1, 1, 6), "2024-01-01T20:00+02:00"], [0, 0.5]),
        (np.array(["2024-01-01", "2024-01-08"], "datetime64[D]"), [0, 7]),
        (np.array(["2024-01-01", "2024-01-01T06"], "datetime64[ns]"), [0, 0.25]),
    ],
)
def test_times_are_numbers_or_dates_and_survive_saving(twins, tmp_path, at, expected):
    history = dt.track(NOMINAL, twins[:2], at, path=tmp_path / "h")
    loaded = dt.load(tmp_path / "h")
    assert times(history) == times(loaded) == expected
    assert [each.at for each in loaded.inspections] == [each.at for each in history.inspections]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([1, "1.0"], "same time"),
        ([1, "2024-01-01"], "mix dates"),
        ([1], "one time for each"),
        ([1, np.nan], "not a service time"),
        ([1, True], "not a service time"),
        (["2024-01-01", "01/02/2024"], "not a service time"),
        (np.array(["2024-01-01", "NaT"], "datetime64[D]"), "not a service time"),
    ],
)
def test_bad_times_are_refused_before_any_fit(records, fitted, at, message):
    with pytest.raises(dt.InputError, match=message):
        dt.track(NOMINAL, records[:2], at)
    assert not fitted


def test_extending_fits_only_the_new_record_and_compares_afresh(records, twins, fitted):
    before = dt.track(NOMINAL, [twins[0], twins[3]], [0, 30])
    after = dt.track(NOMINAL, records[2], 20, history=before)
    assert fitted == [records[2]]
    assert times(before) == [0, 30] and times(after) == [0, 20, 30]
    assert before.inspections[-1].changed_since_previous > 0.99
    assert after.inspections[-1].changed_since_previous < 0.2
    assert times(dt.track(NOMINAL, twins[4], history=after))[-1] == 31
    with pytest.raises(dt.InputError, match="same time, 20"):
        dt.track(NOMINAL, records[4], 20, history=after)


def test_a_dated_history_needs_dates(twins):
    dated = dt.track(NOMINAL, twins[0], "2024-01-01")
    with pytest.raises(dt.InputError, match="need dates"):
        dt.track(NOMINAL, twins[1], history=dated)


def test_a_history_and_a_file_are_merged(twins, tmp_path):
    dt.track(NOMINAL, twins[:2], [0, 1], path=tmp_path / "h")
    other = dt.track(NOMINAL, twins[1:3], [1, 2])
    dt.track(NOMINAL, twins[3], history=other, path=tmp_path / "h")
    assert times(dt.load(tmp_path / "h")) == [0, 1, 2, 3]


def test_save_then_load(history, tmp_path):
    history.save(tmp_path / "h")
    loaded = dt.load(tmp_path / "h")
    assert isinstance(loaded, dt.History)
    assert loaded.to_dict() == history.to_dict()


def test_a_bad_record_loses_nothing_and_can_be_made_good(records, fitted, tmp_path):
    bad, path = tmp_path / "bad.csv", tmp_path / "h"
    bad.write_text("t,y\n0,1\n1,2\n")
    history = dt.track(NOMINAL, [bad, records[1], tmp_path / "absent.csv", records[3]], path=path)
    assert times(history) == times(dt.load(path)) == [1, 3]
    assert "bad.csv at 0" in history.skipped[0] and "absent.csv at 2" in history.skipped[1]
    assert [w.message for w in history.warnings if w.code == "skipped_record"] == [*history.skipped]
    assert dt.load(path).skipped == ()
    fitted.clear()
    assert times(dt.track(NOMINAL, records[:4], path=path)) == [0, 1, 2, 3]
    assert fitted == [records[0], records[2]]


def test_a_batch_without_a_good_record_is_an_error(records, twins, tmp_path):
    with pytest.raises(dt.InputError, match=r"(?s)a\.csv.*b\.csv"):
        dt.track(NOMINAL, [tmp_path / "a.csv", tmp_path / "b.csv"], path=tmp_path / "h")
    assert not os.listdir(tmp_path)
    with pytest.raises(dt.InputError, match="another nominal model"):
        dt.track(oscillator(900), twins[:1])
    with pytest.raises(dt.InputError, match="Did you mean 'method'"):
        dt.track(NOMINAL, records, metod="filter")


@pytest.mark.parametrize("at", [None, [5, 6, 7, 8]])
def test_a_crash_during_a_write_loses_nothing(records, fitted, tmp_path, monkeypatch, at):
    path, flush = tmp_path / "h", os.fsync

    def crash(descriptor):
        if len(fitted) == 3:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 100)
            raise KeyboardInterrupt
        flush(descriptor)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", crash)
        dt.track(NOMINAL, records[:4], at, path=path)
    assert len(dt.load(path).inspections) == 2
    fitted.clear()
    history = dt.track(NOMINAL, records[:4], at, path=path)
    assert fitted == records[2:4]
    assert times(history) == times(dt.load(path)) == (at or [0, 1, 2, 3])
    assert [w.code for w in history.warnings].count("already_stored") == 2
    assert history.skipped == ()


def test_a_file_is_known_again_by_its_content(records, fitted, tmp_path):
    records[0].save(tmp_path / "a.csv")
    history = dt.track(NOMINAL, tmp_path / "a.csv")
    renamed = (tmp_path / "a.csv").rename(tmp_path / "b.csv")
    assert times(dt.track(NOMINAL, [records[1], renamed], history=history)) == [0, 1]
    assert fitted == [tmp_path / "a.csv", records[1]]


def test_a_file_that_is_not_this_history_is_left_untouched(records, twins, fitted, tmp_path):
    dt.track(NOMINAL, twins[0], path=tmp_path / "other")
    twins[0].save(tmp_path / "twin")
    (tmp_path / "notes").write_text("notes")
    messages = {"other": "another nominal model", "twin": "holds a twin", "notes": "not a history"}
    for name, message in messages.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(dt.InputError, match=message):
            dt.track(oscillator(900), records[1], path=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    assert not fitted


def with_verdict(twin, verdict, **findings):
    advice = "Shake it harder."
    return dt.Twin(dataclasses.replace(twin._findings, verdict=verdict, advice=advice, **findings))


def test_an_unexplained_inspection_raises_no_alarm_and_enters_no_trend(history, twins, tmp_path):
    wild = with_verdict(twins[4], "unexplained", moment=50 * twins[4]._findings.moment)
    at = [0, 10, 20, 25, 30, 40, 50]
    again = with_verdict(wild, "unexplained", moment=-wild._findings.moment)
    dt.track(NOMINAL, [*twins[:3], wild, *twins[3:], again], at, path=tmp_path / "h")
    mixed = dt.load(tmp_path / "h")
    assert [each.alarm for each in mixed.inspections] == [0, 0, 1, 0, 1, 1, 0]
    since = [each.changed_since_previous for each in mixed.inspections]
    assert since[3] is None and since[4] == history.inspections[3].changed_since_previous
    stiffness = mixed.coefficient("k").mean
    assert np.isnan(stiffness[[3, 6]]).all()
    np.testing.assert_allclose(np.delete(stiffness, [3, 6]), history.coefficient("k").mean)
    assert mixed.verdict == mixed.to_dict()["verdict"] == "unexplained"
    assert repr(mixed).startswith("Verdict: unexplained.") and "Shake it" in repr(mixed)
    life = dt.remaining_life(mixed, "k < 800")
    assert repr(life).startswith("Warning [unexplained] No model explained 2 of the 7")
    mixed.report(tmp_path / "h.html")
    page = (tmp_path / "h.html").read_text(encoding="utf-8")
    assert page.index("Verdict: unexplained") < page.index("<img") and "<pre>" not in page


def test_an_undecided_inspection_raises_no_alarm_however_likely_its_change(twins):
    history = dt.track(NOMINAL, [twins[0], with_verdict(twins[4], "undecided")])
    assert history.inspections[1].changed > 0.99 and not history.inspections[1].alarm
    assert repr(history).startswith("Verdict: undecided.")
    assert history.changed_terms == ()


def test_a_baseline_is_fitted_once_and_kept(records, fitted, tmp_path):
    path = tmp_path / "h"
    sound, same, softer = records[2], *(inspected(k, np.random.default_rng(k)) for k in (970, 940))
    dt.track(NOMINAL, [same], path=path, baseline=sound)
    history = dt.track(NOMINAL, [softer], path=path)
    assert fitted == [sound, same, softer]
    for each in (history, dt.load(path)):
        assert [inspection.verdict for inspection in each.inspections] == ["unchanged", "changed"]
        assert each.nominal.parameters["k"] == 1000
        np.testing.assert_allclose(each.coefficient("k").mean, [970, 940], atol=8)
        assert "changed since the baseline" in repr(each) and "(from 9" in repr(each)
    with pytest.raises(dt.InputError, match="another baseline"):
        dt.track(NOMINAL, records[4], path=path, baseline=records[0])
    with pytest.raises(dt.InputError, match="begun with no baseline"):
        dt.track(NOMINAL, same, history=dt.track(NOMINAL, records[0]), baseline=sound)
    with pytest.raises(dt.InputError, match="from a baseline"):
        dt.fleet(NOMINAL, [history, records[0]])


def test_a_fleet_takes_no_terms_from_what_is_unexplained_and_says_so(twins):
    wild = with_verdict(twins[4], "unexplained", moment=50 * twins[4]._findings.moment)
    fleet, without = (dt.fleet(NOMINAL, each) for each in ([*twins[2:4], wild], twins[2:4]))
    assert fleet.warnings[0].code == "unexplained" and "Entry 3" in fleet.warnings[0].message
    assert len(fleet._scatters) == 1
    ignored = {"warnings": [], "machines": 0}
    assert fleet.to_dict() | ignored == without.to_dict() | ignored
    assert not dt.fleet(NOMINAL, [twins[2], wild])._scatters
