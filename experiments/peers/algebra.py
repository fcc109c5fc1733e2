"""One language for every method's answer: sums of terms, their monomials and their forecasts."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

import dtwin_jax as dt

# A perturbation: coefficients by equation and term, the term in the model file's syntax.
Terms = dict[tuple[str, str], float]

_PRIME = "_d"


@functools.cache
def parse(text: str) -> sympy.Expr:
    return sympy.sympify(text.replace("'", _PRIME))


def monomials(terms: Terms) -> Terms:
    """The same sum with its brackets multiplied out, so that libraries can be compared."""
    expanded: Terms = {}
    for (equation, term), value in terms.items():
        for part, factor in parse(term).expand().as_coefficients_dict().items():
            key = equation, str(part).replace(_PRIME, "'").replace("**", "^")
            expanded[key] = expanded.get(key, 0.0) + value * float(factor)
    return {key: value for key, value in expanded.items() if value}


def rate_of(model: dt.Model, equation: str) -> str:
    """The state whose derivative the equation gives."""
    return f"{equation}'" if f"{equation}'" in model.states else equation


def forces(model: dt.Model) -> Terms:
    """The model's own highest derivatives. With unit masses, a perturbation adds to them."""
    terms: Terms = {}
    for equation, text in model.equations.items():
        left, right = (parse(side).subs(dict(model.parameters)) for side in text.split("="))
        force = right - left + parse(rate_of(model, equation) + "'")
        terms[equation, str(force)] = 1.0
    return monomials(terms)


def evaluate(terms: Sequence[str], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The terms at the given values of their variables, along a new last axis."""
    columns = _compiled(tuple(terms), tuple(values))(*values.values())
    result = np.empty((*np.shape(next(iter(values.values()))), len(terms)))
    for k, column in enumerate(columns):
        result[..., k] = column
    return result


@functools.cache
def _compiled(terms: tuple[str, ...], names: tuple[str, ...]) -> Callable[..., list[np.ndarray]]:
    return sympy.lambdify([*map(parse, names)], [*map(parse, terms)], "numpy")


def free_runs(
    nominal: dt.Model,
    perturbations: Sequence[Terms],
    time: np.ndarray,
    inputs: Mapping[str, np.ndarray],
    initial: Mapping[str, float],
) -> np.ndarray:
    """States by sample, perturbation and state. Steps are fixed, so that divergence cannot hang."""
    states, known = nominal.states, forces(nominal)
    links = [(state, f"{state}'") for state in states if f"{state}'" in states]
    terms = sorted({term for each in (known, links, *perturbations) for _, term in each})
    weights = np.zeros((len(perturbations), len(states), len(terms)))
    for state, rate in links:
        weights[:, states.index(state), terms.index(rate)] = 1
    for row, perturbation in zip(weights, perturbations, strict=True):
        for (equation, term), value in [*known.items(), *perturbation.items()]:
            row[states.index(rate_of(nominal, equation)), terms.index(term)] += value

    def slope(z: np.ndarray, k: int) -> np.ndarray:
        values = dict(zip(states, z.T, strict=True)) | {u: each[k] for u, each in inputs.items()}
        return np.einsum("pst,pt->ps", weights, evaluate(terms, values))

    path = [np.tile([initial.get(state, 0.0) for state in states], (len(perturbations), 1))]
    with np.errstate(all="ignore"):
        for k, h in enumerate(np.diff(time)):
            z = path[-1]
            a = slope(z, k)
            b = slope(z + h / 2 * a, k)
            c = slope(z + h / 2 * b, k)
            path.append(z + h / 6 * (a + 2 * b + 2 * c + slope(z + h * c, k)))
    return np.array(path)
