"""The rewritings that make programs fast must leave their values alone."""

import importlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dtwin_jax._compute import fused, kernel
from dtwin_jax._forecast import solver
from dtwin_jax._forecast.forecast import _mean_and_band
from dtwin_jax._lanes import in_lanes
from dtwin_jax._unrolled import Pattern, unrolled

TREE = np.array([[0.0, 2.0, 0.0], [-1.5, 0.0, 0.3], [0.0, 0.0, 0.0]]), np.array([2, 0, 1])


def mixed(tree, scale, x):
    matrix, order = tree
    y = (matrix @ x)[order] * scale
    slopes = jax.jacfwd(lambda x: jnp.tanh(matrix @ x) * jnp.abs(x) ** 3)(x)
    without_a_rule = jnp.cumsum(y) + jnp.max(x) + x[jnp.argmax(y)]
    waves = jnp.concatenate([jnp.sin(30 * x), jnp.cos(30 * x)[::2]])
    return (
        slopes.T,
        jnp.diag(slopes),
        without_a_rule,
        waves,
        jnp.where(y > 0, jnp.clip(y, 0, 1), 1 - y),
    )


def looping(tree, scale, x):
    return jax.lax.fori_loop(0, 3, lambda _, x: scale * tree[0] @ x, x)


@pytest.mark.parametrize("function", [mixed, looping])
@jax.enable_x64(True)
def test_unrolled_values_are_those_of_vmap(function):
    draws = np.random.default_rng(0).normal(size=(3, 50))
    run = jax.jit(unrolled, static_argnums=0)
    expected = jax.vmap(function, (None, None, -1), -1)(jax.device_put(TREE), 0.7, draws)
    found = run(function, Pattern.of(TREE), TREE, 0.7, draws)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-13), found, expected)


def test_zeros_cost_nothing_and_other_numbers_share_the_pattern():
    def product(tree, x):
        return tree[0] @ x + jnp.diag(tree[0])

    pattern = Pattern.of(TREE)
    traced = jax.make_jaxpr(lambda *given: unrolled(product, pattern, *given))(TREE, np.ones(3))
    assert [each.primitive.name for each in traced.eqns].count("mul") == 3
    assert pattern == Pattern.of((3 * TREE[0], TREE[1]))


@pytest.mark.parametrize(("inner", "columns"), [(3, 5), (40, 5), (50, 150)])
@pytest.mark.parametrize("form", ["ik,kj->ij", "ik,jk->ij", "ki,kj->ij", "ki,jk->ji"])
@jax.enable_x64(True)
def test_products_in_a_fused_loop(form, inner, columns):
    rng, sizes = np.random.default_rng(0), {"i": 4, "j": columns, "k": inner}
    left, right = (rng.normal(size=[sizes[a] for a in axes]) for axes in (form[:2], form[3:5]))
    run = kernel(fused(lambda a, b: jax.lax.map(lambda a: jnp.einsum(form, a, b), a)))
    np.testing.assert_allclose(run(left[None], right)[0], np.einsum(form, left, right), 1e-10)


@pytest.mark.parametrize("method", ["runge-kutta", "euler-maruyama"])
def test_a_long_forecast_has_the_paths_of_a_short_one(duffing, duffing_twin, monkeypatch, method):
    paths = []
    for long in (np.inf, 0):
        monkeypatch.setattr(solver, "_LONG", long)
        paths.append(duffing_twin.predict(duffing.records[0], draws=20, solver=method).draws["x"])
    np.testing.assert_allclose(*paths, atol=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_band_is_numpys():
    values = np.random.default_rng(0).normal(size=(4, 2, 90))
    values[1, :, :7] = values[2, :, 1:] = values[3] = np.nan
    band = np.nanquantile(values, [0.025, 0.975], axis=2, method="weibull").transpose(0, 2, 1)
    np.testing.assert_allclose(_mean_and_band(values), [np.nanmean(values, axis=2).T, *band])


def looping(x, count):
    def grow(carry, row):
        steps, total = carry
        ways = [jnp.cos, lambda each: jnp.ones(3)]
        return (steps + 1, total * row + jax.lax.switch(steps % 2, ways, x)), total.sum()

    scanned = jax.lax.scan(grow, (0, jnp.zeros(3)), jnp.arange(4.0), reverse=True)
    uneven = jax.lax.fori_loop(0, count, lambda k, each: each / 2 + k, x)
    own_way = jax.lax.cond(count > 2, jnp.sin, jnp.abs, x)
    tables = jnp.einsum("bij,bjk->bik", *[jnp.outer(x, jnp.arange(6.0)).reshape(2, 3, 3)] * 2)
    return scanned, uneven, own_way, tables, mixed(TREE, 0.7, x)


def test_lanes_give_what_vmap_gives():
    given = np.random.default_rng(0).normal(size=(3, 5)), np.arange(5)
    with jax.enable_x64(True):
        found = kernel(fused(lambda *own: in_lanes(looping, *own)))(*given)
        expected = jax.jit(jax.vmap(looping, -1, -1))(*given)
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.asarray(own) == pytest.approx(np.asarray(other), abs=1e-12)


def test_a_very_long_forecast_replays_the_paths_behind_its_band(duffing, duffing_twin, monkeypatch):
    (record,) = duffing.records
    whole = duffing_twin.predict(record.time, {"u": record["u"]})
    module = importlib.import_module("dtwin_jax._forecast.forecast")
    monkeypatch.setattr(module, "_KEPT_VALUES", 7 * 2 * len(record))
    long = duffing_twin.predict(record.time, {"u": record["u"]})
    assert np.array_equal(long.upper["x"], whole.upper["x"])
    for draws in (pickle.loads(pickle.dumps(long)).draws, long.draws):
        assert list(draws) == ["x", "x'"]
        assert np.array_equal(draws["x'"], whole.draws["x'"][:7])
