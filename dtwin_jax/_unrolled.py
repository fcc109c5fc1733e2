"""Evaluate a function of small arrays one number at a time.

A model's matrices are mostly zeros, and its arrays too short for loops. Here each entry becomes a
scalar, and what is known to be 0 is folded away, so a Jacobian is as sparse as the model. Over many
draws each entry is a vector, so that the innermost loops are long; under `vmap` they would run over
a handful of states.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from ._lanes import sine

# Compiling takes about half a millisecond for each. Larger models have arrays worth a loop.
_MOST_OPERATIONS = 3000
_LARGEST_ARRAY = 10 * _MOST_OPERATIONS  # before the zeros are gone

# Those that act entry by entry, with their value on known numbers where that saves work.
_ELEMENTWISE: dict[str, Callable[..., Any] | None] = (
    {
        "add": np.add,
        "add_any": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "div": None,
        "neg": np.negative,
        "eq": np.equal,
        "ne": np.not_equal,
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "not": np.invert,
        "max": np.maximum,
        "min": np.minimum,
        "convert_element_type": lambda value: value,
    }
    | dict.fromkeys(
        ["abs", "sign", "exp", "log", "sin", "cos", "tanh", "sqrt", "square", "pow", "integer_pow"]
    )
    | {"select_n": None, "clamp": None}
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Pattern:
    """The whole numbers and the zeros of a tree. Trees that agree in these share a program."""

    leaves: tuple[bytes, ...]  # as floats, and NaN for every other number

    @classmethod
    def of(cls, tree: Any) -> "Pattern":
        leaves = map(np.asarray, jax.tree.leaves(tree))
        known = (np.where((a.dtype.kind != "f") | (a == 0), 0.0 + a, np.nan) for a in leaves)
        return cls(tuple(each.astype(float).tobytes() for each in known))


class _Unsuitable(Exception):
    """The function is too large, or has a loop or a branch."""


@dataclass(frozen=True)
class _Node:
    """A number that is not known until the program runs. Known ones are NumPy scalars."""

    place: int


def unrolled(
    function: Callable[..., Any], pattern: Pattern | None, tree: Any, shared: Any, *own: Any
) -> Any:
    """`function(tree, shared, *own)`, where `tree` has this pattern.

    The arrays in `own` have a last axis over draws, and the results then have it too.
    """
    draws = jax.tree.leaves(own)[0].shape[-1:] if own else ()
    if pattern is not None:
        with contextlib.suppress(_Unsuitable):
            graph, results, shapes = _traced(function, pattern, tree, shared, own)
            values = iter(graph.emitted([entry for each in results for entry in each.flat]))
            arrays = (_packed(values, kind, draws) for kind in jax.tree.leaves(shapes))
            return jax.tree.unflatten(jax.tree.structure(shapes), arrays)
    if own:
        function = jax.vmap(function, (None, None, *[-1] * len(own)), -1)
    return function(tree, shared, *own)


def _traced(
    function: Callable[..., Any], pattern: Pattern, tree: Any, shared: Any, own: tuple[Any, ...]
) -> tuple["_Graph", list[np.ndarray], Any]:
    if sum(map(np.size, jax.tree.leaves(tree))) > _LARGEST_ARRAY:
        raise _Unsuitable
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), own)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(tree, shared, *one)
    graph, leaves = _Graph(), jax.tree.leaves((tree, shared, own))
    arguments = [
        graph.entries(graph.node(functools.partial(jnp.asarray, leaf)), kind)
        for leaf, kind in zip(leaves, traced.in_avals, strict=True)
    ]
    for entries, codes, kind in zip(arguments, pattern.leaves, traced.in_avals, strict=False):
        known = np.frombuffer(codes)
        for place in np.flatnonzero(~np.isnan(known)):
            entries.flat[place] = kind.dtype.type(known[place])
    return graph, graph.run(traced, arguments), shapes


def _packed(values: Iterator[Any], kind: Any, draws: tuple[int, ...]) -> Array:
    """The next values, as an array of this shape and type."""
    entries = [lax.broadcast(a, draws) if np.ndim(a) == 0 else a for a in islice(values, kind.size)]
    whole = jnp.stack(entries) if entries else jnp.zeros(0)
    return whole.astype(kind.dtype).reshape(kind.shape + draws)


class _Graph:
    """Scalar operations, each recorded once. Only those that the result needs are emitted."""

    def __init__(self) -> None:
        self.steps: list[tuple[Callable[..., Any], Sequence[Any]]] = []
        self.seen: dict[Any, _Node] = {}

    def node(self, compute: Callable[..., Any], operands: Sequence[Any] = ()) -> _Node:
        self.steps.append((compute, operands))
        return _Node(len(self.steps) - 1)

    def entries(self, array: _Node, kind: Any) -> np.ndarray:
        return _filled(kind.shape, lambda index: self.node(itemgetter(index), [array]))

    def emitted(self, results: Sequence[Any]) -> list[Any]:
        needed = {each.place for each in results if isinstance(each, _Node)}
        for place in reversed(range(len(self.steps))):
            if place in needed:
                needed |= {each.place for each in self.steps[place][1] if isinstance(each, _Node)}
        if len(needed) > _MOST_OPERATIONS:
            raise _Unsuitable
        values = {}

        def value(each: Any) -> Any:
            return values[each.place] if isinstance(each, _Node) else each

        for place in sorted(needed):
            compute, operands = self.steps[place]
            values[place] = compute(*map(value, operands))
        return [*map(value, results)]

    def run(self, traced: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= dict(zip(jaxpr.constvars, map(_known, traced.consts), strict=True))

        def read(atom: Any) -> np.ndarray:
            if isinstance(atom, Literal):
                return _known(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return values[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [*map(read, equation.invars)])
            values |= dict(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def equation(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        name, settings, kind = equation.primitive.name, equation.params, equation.outvars[0].aval
        if name in ("jit", "custom_jvp_call"):
            return self.run(settings.get("jaxpr") or settings["call_jaxpr"], arrays)
        if settings.get("branches_platforms") == (("mosaic",), None):  # as in `jnp.diag`
            return self.run(settings["branches"][-1], arrays[1:])
        if name in _ELEMENTWISE:
            bind = functools.partial(_bound, equation.primitive, settings)
            apply = functools.partial(self.scalar, name, bind, repr(settings), kind.dtype.type)
            wide = np.broadcast_arrays(*arrays)
            return [_filled(kind.shape, lambda index: apply(*(each[index] for each in wide)))]
        if name == "dot_general":
            return [self.product(arrays[0], arrays[1], settings["dimension_numbers"], kind)]
        if name == "reduce_sum":
            axes = settings["axes"]
            rows = np.moveaxis(arrays[0], axes, range(-len(axes), 0))
            return [_filled(kind.shape, lambda index: self.total(rows[(*index, ...)].flat, kind))]
        return _rearranged(equation, arrays) or self.whole(equation, arrays)

    def whole(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """An operation without a rule takes its arrays as they are."""
        if equation.primitive.multiple_results:
            raise _Unsuitable

        def compute(*entries: Any) -> Array:
            draws, values = max(map(np.shape, entries), key=len, default=()), iter(entries)
            bind = functools.partial(equation.primitive.bind, **equation.params)
            packed = [_packed(values, each.aval, draws) for each in equation.invars]
            return jax.vmap(bind, -1, -1)(*packed) if draws else bind(*packed)

        result = self.node(compute, [entry for each in arrays for entry in each.flat])
        return [self.entries(result, equation.outvars[0].aval)]

    def scalar(
        self, name: str, bind: Callable[..., Any], label: str, kind: Any, *operands: Any
    ) -> Any:
        known = [not isinstance(each, _Node) for each in operands]
        zero, one = ([k and a == n for k, a in zip(known, operands, strict=True)] for n in (0, 1))
        if all(known) and (fold := _ELEMENTWISE[name]):
            return kind(fold(*operands))
        if name == "select_n" and (known[0] or _same(*operands[1:])):
            return operands[1 + int(operands[0])] if known[0] else operands[1]
        if (name in ("mul", "and") and any(zero)) or (name == "div" and zero[0]):
            return kind(0)
        neutral = {"mul": one, "add": zero, "add_any": zero, "sub": [False, zero[-1]]}.get(name, ())
        if any(neutral):
            return operands[1] if neutral[0] else operands[0]
        key = name, label, kind, *map(repr, operands)
        if key not in self.seen:
            self.seen[key] = self.node(bind, operands)
        return self.seen[key]

    def total(self, terms: Any, kind: Any) -> Any:
        add = functools.partial(self.scalar, "add", lax.add, "", kind.dtype.type)
        terms = [each for each in terms if isinstance(each, _Node) or each] or [kind.dtype.type(0)]
        while len(terms) > 1:  # in pairs, so that the processor need not wait for each sum
            terms = [*terms[2:], add(*terms[:2])]
        return terms[0]

    def product(self, left: np.ndarray, right: np.ndarray, numbers: Any, kind: Any) -> np.ndarray:
        times = functools.partial(self.scalar, "mul", lax.mul, "", kind.dtype.type)
        summed, batch = numbers
        left, right = (
            each.transpose(*own, *(a for a in range(each.ndim) if a not in (*own, *last)), *last)
            for each, own, last in zip((left, right), batch, summed, strict=True)
        )
        shared, edge = len(batch[0]), left.ndim - len(summed[0])
        if left.size * np.prod(kind.shape[edge:]) > _LARGEST_ARRAY:
            raise _Unsuitable

        def entry(index: tuple[int, ...]) -> Any:
            rows = left[(*index[:edge], ...)], right[(*index[:shared], *index[edge:], ...)]
            return self.total(map(times, rows[0].flat, rows[1].flat), kind)

        return _filled(kind.shape, entry)


def _same(first: Any, *others: Any) -> bool:
    return all(repr(first) == repr(each) for each in others)


def _bound(primitive: Any, settings: dict[str, Any], *operands: Any) -> Any:
    if primitive.name in ("sin", "cos"):
        return sine(operands[0], int(primitive.name == "cos"))
    shape = max((np.shape(each) for each in operands), key=len)
    if primitive.name in ("select_n", "clamp"):  # the others broadcast scalars themselves
        operands = tuple(jnp.broadcast_to(each, shape) for each in operands)
    return primitive.bind(*operands, **settings)


def _filled(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    if np.prod(shape) > _LARGEST_ARRAY:
        raise _Unsuitable
    array = np.empty(shape, object)
    for index in np.ndindex(*shape):
        array[index] = entry(index)
    return array


def _known(array: Any) -> np.ndarray:
    if isinstance(array, jax.core.Tracer):
        raise _Unsuitable
    array = np.asarray(array)
    return _filled(array.shape, array.__getitem__)


def _rearranged(equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """Operations that only move entries."""
    settings, kind = equation.params, equation.outvars[0].aval
    match equation.primitive.name:
        case "squeeze":
            return [arrays[0].reshape(kind.shape)]
        case "reshape" if settings["dimensions"] is None:
            return [arrays[0].reshape(kind.shape)]
        case "broadcast_in_dim":
            sizes = dict(zip(settings["broadcast_dimensions"], arrays[0].shape, strict=True))
            shape = [sizes.get(axis, 1) for axis in range(kind.ndim)]
            return [np.broadcast_to(arrays[0].reshape(shape), kind.shape)]
        case "transpose":
            return [arrays[0].transpose(settings["permutation"])]
        case "concatenate":
            return [np.concatenate(arrays, settings["dimension"])]
        case "stack":
            return [np.stack(arrays, settings["axis"])]
        case "split":
            return np.split(arrays[0], np.cumsum(settings["sizes"])[:-1], settings["axis"])
        case "slice":
            strides = settings["strides"] or [1] * kind.ndim
            spans = map(slice, settings["start_indices"], settings["limit_indices"], strides)
            return [arrays[0][(*spans, ...)]]
        case "iota":
            return [_known(np.indices(kind.shape, kind.dtype)[settings["dimension"]])]
        case "gather" if not any(isinstance(each, _Node) for each in arrays[1].flat):
            places = np.arange(arrays[0].size).reshape(arrays[0].shape)
            with jax.ensure_compile_time_eval():
                places = lax.gather_p.bind(places, arrays[1].astype(int), **settings)
            return [_filled(kind.shape, lambda index: arrays[0].flat[np.asarray(places)[index]])]
    return None
