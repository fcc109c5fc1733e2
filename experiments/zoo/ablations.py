"""The product with one of its constants or branches changed. Only this file knows private names."""

import contextlib
import dataclasses
import math
import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from unittest import mock

Patch = Callable[[Any], Any]  # from what the product has to what takes its place


@dataclass(frozen=True)
class Ablation:
    patches: Mapping[str, Patch]  # by name within dtwin_jax
    shapes: str = ""  # a pattern for those that it can affect


def _value(value: Any) -> Patch:
    return lambda original: value


def _equal_costs(family: Callable[..., Any]) -> Callable[..., Any]:
    # About the mean cost, so that offsets and the test for a patchwork keep their footing.
    return lambda model: (dataclasses.replace(term, cost=2.0) for term in family(model))


def _decay_favoured(family: Callable[..., Any]) -> Callable[..., Any]:
    return lambda model: (
        dataclasses.replace(term, cost=2.5) if term.name == "x1*exp(-q)" else term
        for term in family(model)
    )


def _no_rare_terms(family: Callable[..., Any]) -> Callable[..., Any]:
    """The masses keep the constant, the input, and the terms of the ageing state q."""
    return lambda model: (
        term
        for term in family(model)
        if term.name in ("1", "u") or "q" in (*re.findall(r"\w+", term.name), *term.equations)
    )


def _no_place(patchwork: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: patchwork(*arguments) & False


_LIBRARY, _FILTER = "_library.families.", "_formulations.filter."
_BRANCHES: dict[str, Mapping[str, Patch]] = {
    "no-anchoring": {_FILTER + "rounds.patchwork": _no_place},
    "no-weaker-actuator": {_FILTER + "rounds._NOTICEABLE_SHRINK": _value(math.inf)},
    "no-free-fit": {_FILTER + "disturbance._FORGETFUL": _value(math.inf)},
    "no-revival": {_FILTER + "moves.revived": _value(lambda fitted, levels, *_: levels)},
}
ABLATIONS = {
    "flat-weights": Ablation(
        {_LIBRARY + name: _equal_costs for name in ("elements", "nominal_terms", "general_terms")}
    ),
    "decay-favoured": Ablation({_LIBRARY + "general_terms": _decay_favoured}, "ageing"),
    "no-rare-terms": Ablation({_LIBRARY + "general_terms": _no_rare_terms}, "mass"),
    "neighbours-only": Ablation(
        {_LIBRARY + "_ALL_PAIRS_UP_TO": _value(0)}, "[345]-mass|thermal|tanks|reactions"
    ),
    "offset-as-any-term": Ablation({"_candidates.offsets._COST": _value(2.0)}),
    "no-tempering": Ablation({_FILTER + "selection.tempering": _value(lambda *_: 1.0)}),
    "no-shape-margins": Ablation(
        {
            _FILTER + "moves._SHAPE_MARGIN": _value(0.0),
            _FILTER + "moves._DECISIVE": _value(math.inf),
        }
    ),
    "no-sound-start": Ablation({_FILTER + "restarts._is_plain_to_see": _value(lambda fit: True)}),
    **{name: Ablation(patches) for name, patches in _BRANCHES.items()},
    # These seldom act, so one run of all four shows the systems on which to try each.
    "no-branches": Ablation({k: v for patches in _BRANCHES.values() for k, v in patches.items()}),
}


@contextlib.contextmanager
def applied(ablation: Ablation) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, patch in ablation.patches.items():
            path, _, attribute = f"dtwin_jax.{name}".rpartition(".")
            owner = pkgutil.resolve_name(path)
            stack.enter_context(
                mock.patch.object(owner, attribute, patch(getattr(owner, attribute)))
            )
        yield
