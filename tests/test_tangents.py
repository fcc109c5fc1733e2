"""The filter's short cuts, against derivatives of the plain system and matrices written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._candidates.parameters import offered
from dtwin_jax._kalman.grams import Grams
from dtwin_jax._library import terms_of
from dtwin_jax._model import physics_of
from dtwin_jax._system import System, point_of
from dtwin_jax._system.columns import Columns
from dtwin_jax._system.tangents import Tangents
from dtwin_jax._terms import symbol


@pytest.mark.parametrize(
    ("equation", "hold"),
    [
        ("m*x'' + a*x' + x/b = u", 0.0),
        ("m*x'' + 9*sign(x') + x/b = u", 0.5),
        ("(m + a*x^2)*x'' + x'/(b + abs(x')) + x = u", 0.0),
    ],
)
def test_slopes_are_those_of_the_system(equation, hold):
    values = {name: size for name, size in {"m": 2, "a": 0.3, "b": 1.5}.items() if name in equation}
    model = dt.Model.from_equations({"x": equation}, values, ["u"])
    terms = list(terms_of(dt.Library.default(model), model))
    numbers = list(offered(physics_of(model), terms))
    sensors = {"a": symbol("x''"), "b": symbol("x") ** 2}
    system = System.of(model, [*terms, *numbers], sensors=sensors, hold=hold)
    sizes = np.append(0.01 * (np.arange(len(terms)) % 3 == 1), np.full(len(numbers), 0.1))

    @jax.jit
    def both(point, force):
        tangents = Tangents.of(system, sizes)
        plain, motion = tangents.system, tangents.motion(point, force)
        columns = Columns.of(system, np.ones(len(sizes), bool), plain.shifts)
        by_term = motion.by_force @ columns.of_terms(columns.forces(point, motion.highest))
        expected = [
            each
            for function in (plain.highest, plain.measure)
            for each in (function(point, force), *jax.jacfwd(function, (0, 1))(point, force))
        ]
        slopes = jax.jacfwd(lambda sizes: system.weighted(sizes).highest(point, force))(sizes)
        # A term that is out is held constant, and a contact's own size does more than add a force.
        order = system.terms.order
        shown = ((sizes != 0) & (not hold))[order]
        found = [*motion, *tangents.measure(point, force)[1:], by_term[:, shown]]
        return found, [*expected, slopes[:, order][:, shown]]

    with jax.enable_x64(True):
        for found, expected in zip(
            *both(point_of(0.2, [0.4, 0.1], [1.3]), jnp.ones(1)), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


def test_groups_are_the_gram_matrices_of_the_projected_rows():
    rng = np.random.default_rng(0)
    rows, order, ways = rng.normal(size=(3, 9, 7)), [0, 2, 1, 4, 3, 5, 6], np.eye(5)[[2]] / 3
    grams = Grams.of(rows.transpose(0, 2, 1) @ rows, np.array(order))
    grams, taken = grams.eliminated(np.array([0.5, -1.0]), np.array([2.0, 0.3]))
    loose = grams.loosened(ways)
    rows = rows[..., order]
    rows = rows[..., :5] - rows[..., 5:] @ taken.weights
    side = ways @ grams.total
    rows -= rows @ ways.T @ (side / (1 + side @ ways.T))
    expected = rows.transpose(0, 2, 1) @ rows
    np.testing.assert_allclose(loose.groups.rows(np.arange(5)), expected)
    np.testing.assert_allclose(loose.groups.diagonal, np.diagonal(expected, axis1=1, axis2=2))
    np.testing.assert_allclose(loose.total, grams.total - side.T @ side / (1 + side @ ways.T))
