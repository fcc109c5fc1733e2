"""The product without one of its constants or branches. Only this file knows private names."""

import contextlib
import dataclasses
import math
import pkgutil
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


_LIBRARY = "_library.families."
ABLATIONS = {
    "flat-weights": Ablation(
        {_LIBRARY + name: _equal_costs for name in ("elements", "nominal_terms", "general_terms")}
    ),
    "decay-as-exotic": Ablation({_LIBRARY + "_DECAY": _value(4.0)}, "ageing"),
    "rare-terms-always": Ablation({_LIBRARY + "_RARE_TERMS_UP_TO": _value(math.inf)}, "[345]-mass"),
    "rare-terms-never": Ablation({_LIBRARY + "_RARE_TERMS_UP_TO": _value(0)}, "[12]-mass"),
    "new-links-always": Ablation({_LIBRARY + "_ALL_PAIRS_UP_TO": _value(math.inf)}, "5-mass"),
    "new-links-never": Ablation({_LIBRARY + "_ALL_PAIRS_UP_TO": _value(0)}, "[34]-mass"),
    "far-products-always": Ablation({_LIBRARY + "_ALL_PRODUCTS_UP_TO": _value(math.inf)}, "5-mass"),
    "far-products-never": Ablation(
        {_LIBRARY + "_ALL_PRODUCTS_UP_TO": _value(0)}, "thermal|tanks|reactions"
    ),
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
