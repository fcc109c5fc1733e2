"""The public face of an update's findings."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from jaxtyping import Float
from numpy.typing import ArrayLike

from ._candidates.offsets import OFFSET
from ._errors import Caveat, whole_number
from ._findings import (
    Estimate,
    Findings,
    Rung,
    meaning,
    parts_printout,
    printout,
    schema,
    summaries,
)
from ._findings.elements import listed_elements
from ._findings.surroundings import listed_loads
from ._model import Model, physics_of, structure_of, tables_of, units_of, with_parts
from ._observations import without_span
from ._precision import double_precision
from ._storage import write_archive
from ._terms import latex

# JAX, Diffrax and Matplotlib take seconds to import, so the methods that need them do it.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._forecast import Forecast
    from ._service.life import RemainingLife


class Twin:
    """A nominal model and the posterior of its perturbation. `update` and `load` make one."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.nominal: Model = findings.given
        self.method: str = findings.method
        self.verdict: str = findings.verdict
        self.advice: str = findings.advice
        self.changed: float = findings.changed
        self.diffusion: Mapping[str, float] = dict(findings.diffusion)
        self.sensor_noise: Mapping[str, float] = dict(findings.sensor_noise)
        self.sensor_offsets: Mapping[str, float] = findings.flaws_by_kind[OFFSET]
        self.input_noise: Mapping[str, float] = dict(findings.input_noise)
        self.input_shape: str = findings.input_shape
        self.units: Mapping[str, str] = units_of(findings.nominal).to_dict()
        self.warnings: tuple[Caveat, ...] = findings.caveats

    @functools.cached_property
    def candidates(self) -> tuple[Estimate, ...]:
        """Every term of the library, in the order of the columns of `draws`."""
        return summaries.estimates(self._findings)

    @property
    def terms(self) -> tuple[Estimate, ...]:
        """The selected terms."""
        return tuple(estimate for estimate in self.candidates if estimate.selected)

    @property
    def draws(self) -> Float[np.ndarray, "draw candidate"]:
        """Posterior draws of all coefficients; a term absent from a draw is exactly 0."""
        return self._findings.draws.copy()

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """`nominal`, `change`, `sd` and `pip` of each number of the nominal model that moved."""
        return meaning.parameters(self._findings)

    @property
    def elements(self) -> list[dict[str, Any]]:
        """Clearances, friction, hysteresis and the like: `kind`, `place`, `pip` and `values`."""
        return listed_elements(self._findings)

    @property
    def parts(self) -> dict[str, dict[str, float]]:
        """From the spectral method: every part, as in `parameters`, and its `detectable` change."""
        return parts_printout.as_dict(self._findings.assessment)["parts"]

    @property
    def groups(self) -> list[dict[str, Any]]:
        """Changed `parts` that the sensors cannot tell apart, and the `pip` that it is one."""
        return parts_printout.as_dict(self._findings.assessment)["groups"]

    @property
    def modes(self) -> list[dict[str, Any]]:
        """From the spectral method: each mode's `frequency` in Hz, `damping` and `shape`."""
        return parts_printout.as_dict(self._findings.assessment)["modes"]

    @property
    def temperature(self) -> dict[str, float]:
        """From the spectral method: its `effect` on all stiffness, and that `per_degree`."""
        return parts_printout.as_dict(self._findings.assessment)["temperature"]

    @property
    def as_built(self) -> dict[str, dict[str, float]]:
        """How the machine of the baseline differed from the model, in the form of `parameters`."""
        return {name: dict(move) for name, move in (self._findings.as_built or {}).items()}

    @property
    def measurement(self) -> list[dict[str, Any]]:
        """The flaws of sensors and inputs: `channel`, `kind`, `pip`, `mean`, `sd` and details."""
        return [fault.to_dict() for fault in self._findings.measurement]

    @property
    def loads(self) -> list[dict[str, Any]]:
        """The unmeasured forces: `equation`, `kind`, `pip` and their sizes."""
        return listed_loads(self._findings)

    @property
    def unknowns(self) -> dict[str, dict[str, float]]:
        """`mean`, `sd`, `lower` and `upper` of each parameter inside a selected term."""
        return summaries.selected_unknowns(self._findings)

    @property
    def perturbation(self) -> dict[str, str]:
        """What is added to the right-hand side of each equation, in the model file's syntax."""
        return summaries.perturbation(self._findings, self._findings.coefficients)

    @property
    def equations(self) -> dict[str, str]:
        """The nominal equations with the perturbation added."""
        return summaries.equations(self._findings)

    @property
    def ladder(self) -> tuple[Rung, ...]:
        """The best perturbation of each size, up to the full one."""
        return summaries.ladder(self._findings)

    def simplified(self, terms: int, *, seed: int = 0) -> "Twin":
        """The twin of the highest rung with at most this many terms."""
        found = summaries.simplified(self._findings, whole_number(terms, "terms", 0), seed)
        return self if found is self._findings else Twin(found)

    @double_precision
    def predict(
        self,
        time: Any,
        inputs: Mapping[str, ArrayLike] | ArrayLike | None = None,
        initial: Mapping[str, float] | ArrayLike | None = None,
        *,
        initial_sd: Mapping[str, float] | ArrayLike | None = None,
        input_shape: str | None = None,
        diffusion: bool = True,
        draws: int = 400,
        solver: str = "runge-kutta",
        seed: int = 0,
    ) -> "Forecast":
        """Simulate posterior draws over `time`, from `initial` (at rest where not given).

        `time` may instead be a record. It then gives the inputs, and the initial state is estimated
        from its first 50 samples. `diffusion=False` leaves out the unmeasured force.
        """
        from ._forecast import forecast, scenario

        initial, initial_sd = (self._by_name(each) for each in (initial, initial_sd))
        setting = scenario(self._findings, time, inputs, initial, initial_sd, input_shape)
        return forecast(self._findings, setting, diffusion, draws, solver, seed)

    def _by_name(self, state: Any) -> Any:
        """A state of the nominal model leaves those of elements at 0."""
        names = self.nominal.states
        if self._findings.added and np.shape(state) == (len(names),):
            return dict(zip(names, state, strict=True))
        return state

    def to_model(self) -> Model:
        """The updated equations as a model, to serve as the nominal one of a later update."""
        tables, assessment = without_span(tables_of(self.nominal)), self._findings.assessment
        if assessment and structure_of(self.nominal):
            return Model(with_parts(tables, assessment.values))
        return Model({**tables, "equations": self.equations})

    def to_function(self) -> Callable[..., Any]:
        """`f(t, state, inputs)`, the derivative of the state, for SciPy, Diffrax or `jax.jit`.

        `inputs` is a sequence, a mapping, or a function of time that gives either.
        """
        from ._system.function import function_of

        return function_of(Model({**tables_of(self.nominal), "equations": self.equations}))

    def to_sympy(self) -> dict[str, sympy.Eq]:
        """The updated equations. A derivative is a symbol whose name ends in primes."""
        physics = physics_of(self._findings.nominal)
        parse = functools.partial(physics.parse, extra=physics.layout.highest)
        return {
            name: sympy.Eq(*(parse(side, name) for side in text.split("=")), evaluate=False)
            for name, text in self.equations.items()
        }  # pyright: ignore[reportReturnType]

    def to_latex(self) -> str:
        """The updated equations, one per line of an `aligned` environment."""
        lines = [f"{latex(each.lhs)} &= {latex(each.rhs)}" for each in self.to_sympy().values()]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin update --json` prints."""
        return printout.as_dict(self._findings)

    def plot(self, kind: str = "inclusion") -> "Figure":
        """A figure: `inclusion`, `posterior`, `forces`, `fit`, `spectra` or `ladder`.

        A twin of the spectral method has `parts` and `spectra`.
        """
        from ._plots import twin_figure

        return twin_figure(self._findings, kind)

    def report(self, path: str | os.PathLike[str], *, life: "RemainingLife | None" = None) -> None:
        """Write a self-contained HTML page, headed by a remaining `life` if one is given."""
        from ._report import write_twin_report

        write_twin_report(self._findings, path, life)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(path, schema.TWIN, schema.packed(self._findings))

    def __repr__(self) -> str:
        return printout.as_text(self._findings)
