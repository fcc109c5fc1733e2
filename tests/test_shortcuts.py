"""The filter's shortcuts for long records and large libraries give what the plain way gives."""

import itertools

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._candidates import Term
from dtwin_jax._formulations.filter.selection import Priors, select, shortlist
from dtwin_jax._kalman import abreast
from dtwin_jax._kalman.arrays import Belief, Noise, StateSpace
from dtwin_jax._kalman.passes import Filter
from dtwin_jax._kalman.regression import NARROW, is_large, regression_of
from dtwin_jax._kalman.segments import segments_of
from dtwin_jax._loops import stacked
from dtwin_jax._observations import Series
from dtwin_jax._subsets import Constraints
from dtwin_jax._system import DiffusionTerm, System
from dtwin_jax._terms import FUNCTIONS, symbol

STEP, BLOCK = 0.01, 64
X, V = map(symbol, ["x", "x'"])
START = stacked([Belief(np.array([0.2, -0.5]), np.diag([0.01, 0.25]))])
MODEL = dt.Model.from_equations({"x": "x'' + 1.5*x' + 120*x = u"}, inputs=["u"])
CURVED = [X**3, FUNCTIONS["sin"](4 * X), V * abs(V)]
MANY = [(X + 0.01 * k) ** 2 * V**n for k, n in itertools.product(range(130), (0, 1))]


@pytest.fixture(autouse=True)
def float64_and_short_records(monkeypatch):
    monkeypatch.setattr(abreast, "_LONG", 0)
    with jax.enable_x64(True):
        yield


def filter_of(shapes, coefficients, count, force):
    """On a record of the model with those coefficients, with uneven steps."""
    rng, terms = np.random.default_rng(0), [Term(each, (("x", 1.0),)) for each in shapes]
    system = System.of(MODEL, terms, [], {"x": X}, [DiffusionTerm("x", "x", X**0)])
    noise = Noise(np.array([1e-5]), *np.zeros((3, 1)), np.array([[force]]))
    space = StateSpace(system, coefficients, np.zeros(0), noise, np.float64(STEP / 3))
    time, drive = STEP * np.cumsum(rng.uniform(0.6, 1.4, count)), 60 * rng.normal(size=(count, 1))

    def on(values):
        blocks = segments_of([Series("", time, drive, values)])[0].blocks("held", BLOCK)
        return Filter(space, START, [blocks], (count,), forgetful=False)

    clean = on(np.zeros((count, 1))).blind().expected[0]
    return on(clean + 1e-5**0.5 * rng.normal(size=clean.shape)), terms


@pytest.mark.parametrize(("force", "forgets"), [(30.0, True), (0.0, False)])
def test_blocks_side_by_side_give_the_path_of_blocks_in_turn(force, forgets):
    count = BLOCK * (abreast.LANES + 20) + 5
    fitted = filter_of(CURVED, np.array([-300.0, 2.0, -0.1]), count, force)[0]
    plain, fast = fitted.tracked(), fitted.tracked(forgetful=True)
    assert abreast.pays(fitted.space, fitted.blocks[0])
    assert fast.forgetful == forgets
    for name in plain.paths[0][0]._fields:
        expected = plain.gathered(name)
        assert fast.gathered(name) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
    for found, expected in zip(fast.final, plain.final, strict=True):
        assert found == pytest.approx(np.asarray(expected), rel=1e-7)


def test_blocks_side_by_side_diverge_as_blocks_in_turn_do():
    fitted = filter_of(CURVED, np.zeros(3), BLOCK * abreast.LANES, 30.0)[0]
    assert fitted.tracked(forgetful=True, coefficients=np.array([1e12, 0, 0])).misfit == np.inf


def test_longer_steps_leave_the_columns_as_they_are_to_fourth_order():
    fitted = filter_of(CURVED, np.array([-300.0, 2.0, -0.1]), 4 * BLOCK, 30.0)[0].tracked()
    fine, coarse = (
        regression_of(fitted.replace(column_step=step), np.ones(3, bool), START).grams.total
        for step in (0.0, 1.5 * STEP)
    )
    norms = np.sqrt(np.diag(fine)[:4])
    assert 0 < np.abs((coarse - fine)[:4, :4] / np.outer(norms, norms)).max() < 1e-3


@pytest.fixture(scope="module")
def large():
    with jax.enable_x64(True):
        truth = -300.0 * (np.arange(len(MANY) + 1) == 100)
        fitted, terms = filter_of([*MANY[:100], X**3, *MANY[100:]], truth, 6 * BLOCK, 1.0)
        assert is_large(fitted)
        return fitted.tracked(coefficients=0.9 * truth), terms


def test_a_few_terms_of_a_large_library_get_the_columns_that_they_have_among_all(large):
    fitted, terms = large
    few = np.isin(np.arange(len(terms)), [3, 100, 101, 260])
    whole, narrow = (regression_of(fitted, each, START).grams for each in (few | True, few))
    kept = np.concatenate([[True], few, [True]])
    assert narrow.groups.raw.shape[1] < 2 * NARROW
    assert narrow.total == pytest.approx(whole.total * np.outer(kept, kept))
    assert narrow.groups.diagonal == pytest.approx(whole.groups.diagonal * kept[None])


def test_the_shortlist_keeps_a_term_that_would_pay(large):
    fitted, terms = large
    given, priors = Constraints.of(terms), Priors.of(START, terms, 0.0, np.zeros(len(terms)))
    selection = select(fitted.tracked(coefficients=0 * fitted.coefficients), given, priors)
    assert selection.best.active[100]
    nothing = selection.best._replace(coefficients=np.zeros(len(terms)))
    kept = shortlist(selection._replace(best=nothing))
    assert kept[100]
    assert kept.sum() == NARROW - 1
