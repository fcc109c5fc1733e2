"""Filter consecutive blocks side by side, each from where the one before it ended.

A filter forgets its start. So a first sweep from wrong starts still gives right ends, and a second
from those gives the path that the blocks would have given in turn. That is checked at each joint.
"""

import functools
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._compute import fused, kernel
from .._lanes import in_lanes
from .._loops import stacked
from .._steppers.stepper import substeps_for
from .arrays import Belief, Block, Linearisation, StateSpace
from .kernels import run_filter

LANES = 32  # four vectors of eight numbers
FEWEST = LANES // 2  # blocks; two sweeps take as long as ten blocks do in turn
_MOST_STATES = 4
_LONG = 200_000  # substeps, of about 1 µs each: an update's 30 passes then repay 4 s of compiling
_MOST_SWEEPS = 3
_AGREEMENT = 1e-9  # of each number's size: a ten-thousandth of the least noise that is fitted


def pays(space: StateSpace, blocks: Sequence[Block]) -> bool:
    """Whether a segment's sweeps save more time than their program takes to compile.

    They gain on the scalar work of the substeps. Products of larger matrices are vectorised anyway.
    """
    if len(blocks) < FEWEST or space.system.size > _MOST_STATES:
        return False
    substeps = substeps_for(np.median(np.asarray(blocks[0].step)), space.longest_step)
    return bool(substeps > 2 and substeps * len(blocks) * len(blocks[0].step) >= _LONG)


def tracked_abreast(
    space: StateSpace, belief: Belief, blocks: Sequence[Block]
) -> tuple[Belief, list[Linearisation]] | None:
    """As `track` on each in turn; None if the filter remembers too long, or diverges."""
    idle = blocks[-1]._replace(step=np.zeros(blocks[-1].step.shape))
    rows = stacked([*blocks, *[idle] * (LANES - len(blocks))])
    ends, paths, agreed = _swept.light(space, belief, rows, np.arange(1, LANES) < len(blocks))
    if not agreed:
        return None
    ends, paths = jax.tree.map(np.asarray, (ends, paths))
    own = [jax.tree.map(itemgetter(lane), paths) for lane in range(len(blocks))]
    return jax.tree.map(itemgetter(len(blocks) - 1), ends), own


@kernel
def _swept(
    space: StateSpace, first: Belief, blocks: Block, joined: Bool[Array, " joint"]
) -> tuple[Belief, Linearisation, Bool[Array, ""]]:
    """Each block's last belief and its path, and whether the joints agree."""
    rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), blocks)
    run = jax.jit(
        fused(lambda starts: in_lanes(functools.partial(run_filter, space), starts, rows))
    )

    def following(first: Array, ends: Array) -> Array:
        usable = jnp.where(joined, jnp.isfinite(ends[..., :-1]), False)
        later = jnp.where(usable, ends[..., :-1], first[..., None])
        return jnp.concatenate([first[..., None], later], axis=-1)

    def agree(starts: Array, ends: Array) -> Array:
        gaps, sizes = (
            jnp.where(joined, jnp.abs(each), 0.0)
            for each in (starts[..., 1:] - ends[..., :-1], ends[..., :-1])
        )
        return (gaps - _AGREEMENT * sizes.max(axis=-1, keepdims=True) <= 0).all()

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        starts = Belief(*map(following, first, state[0]))
        ends, paths = run(starts)
        return ends, paths, jnp.logical_and(*map(agree, starts, ends)), state[3] + 1

    guess = Belief(*(jnp.repeat(part[..., None], LANES, -1) for part in first))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, guess)[1])
    ends, paths, agreed, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MOST_SWEEPS), sweep, (guess, blank, False, 0)
    )
    return *jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (ends, paths)), agreed
