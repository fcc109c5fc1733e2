"""One step and its Jacobians."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._loops import namespace

T = TypeVar("T")
Carried = tuple[Float[Array, " state"], Float[Array, "state column"]]  # with its sensitivities
Drive = tuple[Float[Array, "state source"], Float[Array, "source column"]]  # a product
Field = Callable[[Array, Array], tuple[Array, Array, Drive]]


def substeps_for(span: Any, longest_step: Any) -> Any:
    """As floats; rounding in a clock does not add one."""
    return namespace(span, longest_step).ceil(span / longest_step * (1 - 1e-6))


class Stepper(eqx.Module):
    """Steps are fixed, so no draw can hang. A subclass needs only `step`."""

    fewest: ClassVar[int] = 1  # steps per sample
    reach: ClassVar[float] = 1.0  # the length of its steps in an ensemble, in the filter's
    smooth: ClassVar[bool] = True  # it sees the noise vary within a step
    entrywise: ClassVar[bool] = False  # `step` treats all entries alike, so it can take many draws

    def followed(self, rates: Any, span: Any) -> Any:
        """The eigenvalues that its steps must resolve, and 0 for the others."""
        return rates

    @abc.abstractmethod
    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        """Solve d state / d share = change(share, state), as the share goes from 0 to 1."""

    def linearised(
        self,
        field: Field,
        start: Carried,
        span: Float[Array, ""],
        longest_step: Float[Array, ""],
    ) -> Carried:
        """A state and its sensitivities, carried across `span`.

        `field(fraction, state)` gives the rate, and its slopes in the state and in the columns.
        """
        count = substeps_for(span, longest_step).astype(int)

        def substep(index: Array, start: Carried) -> Carried:
            return self.carried(lambda s, z: field((index + s) / count, z), start, span / count)

        return jax.lax.fori_loop(0, count, substep, start)

    def carried(self, field: Field, start: Carried, length: Float[Array, ""]) -> Carried:
        """One step of `linearised`."""

        def change(share: Any, carried: Carried) -> Carried:
            rate, jacobian, (entry, sources) = field(share, carried[0])
            return length * rate, length * (jacobian @ carried[1] + entry @ sources)

        return self.step(change, start)
