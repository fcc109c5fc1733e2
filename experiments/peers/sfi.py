"""Stochastic force inference, from positions alone: its estimator for noisy measurements."""

import time
from collections.abc import Sequence

import jax
import numpy as np
import SFI
from SFI.bases import monomials_up_to
from SFI.inference.sparse import SparseScorer

from dtwin_jax.examples import Example

from ..common import flat
from .algebra import Terms, forces
from .cases import Case
from .runs import Results, Run

STRIDE = 8  # in finer steps the force is lost in the sensor's noise
PENALTIES = np.geomspace(1, 1e-100, 101)  # PASTIS's p
_BASIS = monomials_up_to(3, dim=1, include_v=True, rank="vector")
# The powers of x and x' in the order of the basis, which is also that of the case's library.
_POWERS = np.array([(degree - v, v) for degree in range(4) for v in range(degree + 1)])


def runs(case: Case, examples: Sequence[Example]) -> Results:
    """The runs at the one penalty that leaves the fewest seeds, and then terms, wrong."""
    truth = flat(examples[0].change).keys()
    by_seed = [_by_penalty(case, example) for example in examples]

    def loss(candidates: Sequence[Run]) -> tuple[int, int]:
        wrong = [len(run.terms.keys() ^ truth) for run in candidates]
        return np.count_nonzero(wrong), sum(wrong)

    return {"SFI": [list(min(zip(*by_seed, strict=True), key=loss))]}


def _by_penalty(case: Case, example: Example) -> list[Run]:
    started, known = time.process_time(), forces(example.nominal)
    positions = np.stack([record["x"][::STRIDE] for record in example.records], axis=1)
    # In units of the motion's size and frequency, the basis is well conditioned.
    size, rate = positions.std(), np.sqrt(-known["x", "x"])
    units = size * rate**2 / (size ** _POWERS.sum(axis=1) * rate ** _POWERS[:, 1])
    nominal = np.array([known.get(("x", term), 0.0) for term in case.library]) / units
    step = float(example.records[0].time[STRIDE] * rate)
    with jax.enable_x64():
        paths = SFI.TrajectoryCollection.from_arrays(X=positions[..., None] / size, dt=step)
        inference = SFI.UnderdampedLangevinInference(paths)
        inference.infer_force(_BASIS, nominal)
        # Select among departures from the nominal model, as the other methods do.
        whole = inference.force_scorer
        inference.force_scorer = SparseScorer(M=whole.M - whole.G @ nominal, G=whole.G)
        front = inference.sparsify_force(max_k=4)
    seconds = time.process_time() - started

    def chosen(penalty: float) -> Terms:
        count, support, _, values = front.select_by_ic("PASTIS", p_param=penalty)
        pairs = zip(support, np.asarray(values), strict=True) if count else ()
        return {("x", case.library[k]): float(value * units[k]) for k, value in pairs}

    return [Run(chosen(penalty), seconds) for penalty in PENALTIES]
