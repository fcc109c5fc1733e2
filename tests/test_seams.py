"""The parts that serve two callers: loops, the subset search, fused calls, matrices as models."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax import _compute
from dtwin_jax._loops import COMPILED, EAGER
from dtwin_jax._model import layout_of, physics_of
from dtwin_jax._problem import RegressionProblem
from dtwin_jax._subsets import Constraints, best_of_each_size


@pytest.mark.parametrize("loop", [EAGER, COMPILED], ids=["eager", "compiled"])
def test_the_search_finds_what_trying_every_subset_finds(loop):
    def search(problem, given):
        return best_of_each_size(problem, given, lambda explained: explained / 2, loop=loop)

    search = jax.jit(search) if loop is COMPILED else search
    for seed in range(4):
        rng = np.random.default_rng(seed)
        design = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 9)) + 0.3 * rng.normal(size=(60, 9))
        target = design[:, :4] @ rng.normal(size=4) + rng.normal(size=60)
        cost, forced, allowed = rng.random(9), np.arange(9) == 8, np.arange(9) != 7

        def score(chosen, design=design, target=target, cost=cost):
            fit = design[:, chosen] @ np.linalg.lstsq(design[:, chosen], target)[0]
            return fit @ fit / 2 - cost[chosen].sum()

        with jax.enable_x64(True):
            given = Constraints(cost, forced, allowed, np.zeros(9), 6)
            found = jax.device_get(search(RegressionProblem.from_rows(design, target), given))
        for size in range(1, 7):
            best = max(
                ([*each, 8] for each in itertools.combinations(range(7), size - 1)), key=score
            )
            assert np.flatnonzero(found.active[size]).tolist() == best
            assert float(found.score[size]) == pytest.approx(score(best), rel=1e-8)


@pytest.mark.parametrize("refused", [False, True])
def test_a_fused_loop_falls_back_to_plain_jax(refused, monkeypatch):
    if refused:
        monkeypatch.setattr(_compute, "_OPTIONS", {"xla_option_of_another_version": ""})
    monkeypatch.setattr(_compute, "_fusing_works", _compute._fusing_works.__wrapped__)

    @_compute.kernel
    @_compute.fused
    def cube(matrix):
        return jax.lax.fori_loop(0, 2, lambda _, power: power @ matrix, matrix)

    matrix = jnp.tri(5)
    np.testing.assert_array_equal(cube(matrix), np.linalg.matrix_power(np.tri(5), 3))
    assert ("xla_cpu" in cube.outer.lower(matrix).as_text()) == _compute.can_fuse()
    assert not (refused and _compute.can_fuse())


def test_matrices_give_the_physics_of_their_printed_equations():
    stiffness = np.array([[5.0, -2, 0], [-2, 3.5, -1.5], [0, -1.5, 1.5]])
    damping = np.array([[0.2, 0.1, 0], [0, 0.3, 0], [0, 0, 0.1]])
    model = dt.Model.from_matrices(np.eye(3) + 0.1, damping, stiffness, [[0], [0.7], [1]])
    parsed = dt.Model.from_equations(model.equations, model.parameters, model.inputs)
    for ours, theirs in zip(physics_of(model).forces, physics_of(parsed).forces, strict=True):
        assert (ours - theirs).expand() == 0
    assert physics_of(model).same_as(physics_of(parsed))


def test_the_layout_of_mixed_orders():
    equations = {"q": "q' = -q", "x": "x''' + x = u"}
    layout = layout_of(dt.Model.from_equations(equations, inputs=["u"]))
    assert layout.variables == ("t", "q", "x", "x'", "x''", "u")
    assert (layout.highest, layout.last_states) == (("q'", "x'''"), ("q", "x''"))
    assert layout.rates == {"x": "x'", "x'": "x''"}
