"""A set of candidate terms for one model."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._candidates import Term, Unknown, unknowns_of
from .._candidates.elements import KINDS
from .._candidates.parameters import offered, parameter_terms, term_of
from .._errors import InputError, suggest, whole_number
from .._model import Model, layout_of, physics_of
from .._terms import canonical, evaluated, is_name, symbol
from . import families
from .points import point_terms

MAX_TERMS = 5000
_OWN_TERM_COST = 0.5


class Library:
    """Candidate terms. Libraries add with `+`; of two equal terms the first stays."""

    def __init__(
        self, model: Model, terms: Iterable[Term], unknowns: Iterable[Unknown] = ()
    ) -> None:
        self._model = model
        # None where only its terms are offered; else the numbers and elements that are not.
        self._barred: frozenset[str] | None = None
        unique: dict[Any, Term] = {}
        for term in terms:
            first = unique.setdefault(term.identity, term)
            if first is not term:
                unique[term.identity] = dataclasses.replace(
                    first,
                    cost=min(first.cost, term.cost),
                    forced=first.forced or term.forced,
                    sign=first.sign or term.sign * _orientation(first) * _orientation(term),
                )
            check_size(len(unique))
        declared = dict.fromkeys([*unknowns, *unknowns_of(unique.values())])
        self._terms = tuple(t.holding(declared) if declared else t for t in unique.values())
        self._unknowns = unknowns_of(self._terms)
        if len({each.name for each in self._unknowns}) < len(self._unknowns):
            raise InputError("An unknown is declared twice, differently. Rename one of the two.")

    @classmethod
    def default(cls, model: Model) -> "Library":
        """Elements, the nominal model's own terms, and low-order general terms.

        With it, the filter also seeks the model's other numbers, and elements with inner sizes.
        """
        physics = physics_of(model)
        if (modal := physics.modal) and modal.sites and modal.structure.order == 2:
            return cls(model, point_terms(model, modal))._barring(frozenset())
        parts = (families.elements, families.nominal_terms, families.general_terms)
        parts += (families.flows, families.reversals)
        terms = [*(term for part in parts for term in part(model)), *parameter_terms(physics)]
        return cls(model, terms)._barring(frozenset())

    def _barring(self, *barred: frozenset[str] | None) -> "Library":
        if known := [each for each in barred if each is not None]:
            self._barred = frozenset().union(*known)
        return self

    @classmethod
    def elements(cls, model: Model) -> "Library":
        """Springs and dampers to the ground and along links, acting on both of their ends."""
        return cls(model, families.elements(model))

    @classmethod
    def polynomial(cls, model: Model, degree: int = 3) -> "Library":
        """The constant and every monomial of the states up to `degree`, in every equation."""
        degree = whole_number(degree, "degree", 0, 64)
        check_size(math.comb(len(model.states) + degree, degree) * len(model.equations))
        return cls._everywhere(model, families.monomials(list(map(symbol, model.states)), degree))

    @classmethod
    def family(cls, model: Model, name: str) -> "Library":
        """One of `sign`, `exponential`, `absolute`, `trigonometric` and `inputs`."""
        if name not in families.FAMILIES:
            raise InputError(
                f"There is no family {name!r}.{suggest(name, families.FAMILIES)} "
                f"The families are {', '.join(families.FAMILIES)}."
            )
        check_size(len(model.states) ** 2 * (name in ("exponential", "absolute")))
        states, inputs = (list(map(symbol, names)) for names in (model.states, model.inputs))
        return cls._everywhere(model, families.FAMILIES[name](states, inputs))

    @classmethod
    def paper(cls, model: Model) -> "Library":
        """The library of Tripura et al.: monomials to degree 6 and all five families."""
        parts = (cls.family(model, name) for name in families.FAMILIES)
        return sum(parts, cls.polynomial(model, 6))

    @classmethod
    def custom(
        cls, model: Model, *terms: str, unknowns: Mapping[str, Any] | None = None
    ) -> "Library":
        """Your own terms, in every equation (see `only`).

        `unknowns` declares parameters inside them, each with a range `(lower, upper)` or a prior
        `{"mean": ..., "sd": ...}`.
        """
        return own_terms(model, terms, unknowns or {})

    @classmethod
    def _everywhere(cls, model: Model, found: Iterable[tuple[Any, float]]) -> "Library":
        found = list(found)
        terms = (Term(e, ((name, 1.0),), cost) for name in model.equations for e, cost in found)
        return cls(model, terms)

    def __add__(self, other: "Library") -> "Library":
        if not isinstance(other, Library):
            return NotImplemented
        other._check_fits(self._model)
        whole = Library(self._model, self._terms + other._terms)
        return whole._barring(self._barred, other._barred)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return "\n".join(
            f"{name}: {', '.join(term.name for term in self._terms if name in term.equations)}"
            for name in self._model.equations
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The terms' expressions, in the order of the design matrix's columns."""
        return tuple(term.name for term in self._terms)

    def only(self, *equations: str) -> "Library":
        """The terms that act in these equations and no other."""
        for name in equations:
            self._check_equation(name)
        kept = (term for term in self._terms if set(term.equations) <= set(equations))
        return Library(self._model, kept)

    def force(self, term: str, equation: str | None = None) -> "Library":
        """With `term` always in the twin (added if absent)."""
        return self._edited(term, equation, lambda t, _: dataclasses.replace(t, forced=True))

    def forbid(self, term: str, equation: str | None = None) -> "Library":
        """Without `term`, which may also name a parameter or a kind of element."""
        physics = physics_of(self._model)
        if self._barred is not None and term in (
            *KINDS,
            *(p.name for p in offered(physics, self._terms)),
        ):
            return Library(self._model, self._terms)._barring(self._barred | {term})
        if term in physics.parameters and (own := term_of(physics, term)):
            matches = [each for each in self._terms if each.identity == own.identity]
        else:
            matches, _ = self._matching(term, equation)
        if not matches:
            raise InputError(
                f"Cannot forbid {term!r}: it is not in the library.{suggest(term, self.names)}"
            )
        barred = None if self._barred is None else self._barred | {each.name for each in matches}
        return Library(self._model, (t for t in self._terms if t not in matches))._barring(barred)

    def with_sign(self, term: str, sign: int, equation: str | None = None) -> "Library":
        """With the coefficient of `term` (added if absent) held positive (1) or negative (-1).

        For a term in two equations, the sign is that in `equation`, or else in the first.
        """
        if sign not in (-1, 1):
            raise InputError(f"The sign of {term!r} must be 1 or -1, not {sign!r}.")
        return self._edited(
            term, equation, lambda t, flip: dataclasses.replace(t, sign=sign * flip)
        )

    def design_matrix(self, values: Mapping[str, ArrayLike]) -> Float[np.ndarray, "sample term"]:
        """Every term at the given samples of the states, inputs, time and unknowns it uses."""
        expressions = [term.expression for term in self._terms]
        names = sorted({variable.name for each in expressions for variable in each.free_symbols})
        if missing := [name for name in names if name not in values]:
            raise InputError(f"The design matrix needs values of {', '.join(missing)}.")
        columns = np.broadcast_arrays(
            *(np.atleast_1d(np.asarray(values[n], float)) for n in values)
        )
        points = {"t": columns[0], **dict(zip(values, columns, strict=True))}
        return evaluated(expressions, points)

    def _matching(self, text: str, equation: str | None) -> tuple[list[Term], Any]:
        if equation is not None:
            self._check_equation(equation)
        inner = [unknown.name for unknown in self._unknowns]
        expression = physics_of(self._model).parse(text, "The term", inner)
        shape = canonical(expression)[1]
        return [
            term
            for term in self._terms
            if term.identity[0] == shape and equation in (None, *term.equations)
        ], expression

    def _edited(
        self, text: str, equation: str | None, edit: Callable[[Term, int], Term]
    ) -> "Library":
        matches, expression = self._matching(text, equation)
        terms = list(self._terms)
        if not matches:
            names = self._model.equations if equation is None else [equation]
            matches = [Term(expression, ((name, 1.0),), _OWN_TERM_COST) for name in names]
            terms += matches
        for term in matches:
            load = dict(term.loads)[equation or term.equations[0]]
            flip = np.sign(load * canonical(term.expression)[0] * canonical(expression)[0])
            terms[terms.index(term)] = edit(term, int(flip))
        return Library(self._model, terms, self._unknowns)._barring(self._barred)

    def _check_equation(self, name: str) -> None:
        if name not in self._model.equations:
            raise InputError(
                f"There is no equation of {name!r}. The model has "
                f"{', '.join(self._model.equations)}."
            )

    def _check_fits(self, model: Model) -> None:
        own = self._model
        if own.states != model.states or not set(own.inputs) <= set(model.inputs):
            raise InputError(
                f"The library was built for the states {', '.join(own.states)} and the inputs "
                f"{', '.join(own.inputs) or '(none)'}. Build it from the model it is used with."
            )


def terms_of(library: Any, model: Model) -> tuple[Term, ...]:
    """Those of a library that is to be used with `model`."""
    if not isinstance(library, Library):
        raise InputError("library must be a Library. Make one with Library.custom(model, ...).")
    library._check_fits(model)
    if not len(library):
        raise InputError("The library is empty. Give it at least one term.")
    return library._terms


def barred_by(library: Library) -> frozenset[str] | None:
    """The numbers and elements that are not sought beside it; None if none is."""
    return library._barred


def own_terms(
    model: Model, texts: Sequence[str], unknowns: Mapping[str, Any], equation: str | None = None
) -> Library:
    """The user's terms in one equation, or else in each."""
    declared = [Unknown.declared(name, value) for name, value in unknowns.items()]
    names = [unknown.name for unknown in declared]
    for name in names:
        if not is_name(name) or name in (*layout_of(model).variables, *model.parameters):
            raise InputError(f"{name!r} cannot name an unknown. Take a name that is free.")
    if (modal := physics_of(model).modal) and equation and equation not in model.equations:
        loads = modal.loads(modal.site(equation))  # a force at a point
        found = (physics_of(model).parse(text, "The term", names) for text in texts)
        return Library(
            model, (Term(each, loads, _OWN_TERM_COST, equation) for each in found), declared
        )
    if equation is not None:
        Library(model, ())._check_equation(equation)
    equations = list(model.equations) if equation is None else [equation]
    check_size(len({*map(str, texts)}) * len(equations))
    found = [physics_of(model).parse(text, "The term", names) for text in texts]
    terms = (Term(each, ((name, 1.0),), _OWN_TERM_COST) for name in equations for each in found)
    return Library(model, terms, declared)


def _orientation(term: Term) -> int:
    return int(np.sign(canonical(term.expression)[0] * min(term.loads)[1]))


def check_size(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"The library would hold {count:,} terms or more; the limit is {MAX_TERMS:,}. "
            "Lower the degree, list fewer terms, or use element terms, which grow linearly with "
            "a structure."
        )
