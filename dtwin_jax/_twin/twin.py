"""The public face of an update's findings."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from jaxtyping import ArrayLike, Float

from .._compute import double_precision
from .._errors import Caveat, whole_number
from .._model import Model
from .._storage import write_archive
from .._terms import latex, show_sum, symbol
from .assemble import Z95
from .findings import Estimate, Findings, Rung

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._forecast import Forecast


class Twin:
    """A nominal model and the posterior of its perturbation. `update` and `load` make one."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.nominal: Model = findings.nominal
        self.method: str = findings.method
        self.changed: float = findings.changed
        self.diffusion: Mapping[str, float] = dict(findings.diffusion)
        self.sensor_noise: Mapping[str, float] = dict(findings.sensor_noise)
        self.sensor_offsets: Mapping[str, float] = dict(findings.sensor_offsets)
        self.input_noise: Mapping[str, float] = dict(findings.input_noise)
        self.input_shape: str = findings.input_shape
        self.warnings: tuple[Caveat, ...] = findings.caveats

    @functools.cached_property
    def candidates(self) -> tuple[Estimate, ...]:
        """Every term of the library, in the order of the columns of `draws`."""
        found = self._findings
        return tuple(
            Estimate(
                term.name,
                dict(term.loads),
                float(found.pip[k]),
                mean,
                sd,
                lower,
                upper,
                bool(found.selected[k]),
                term.place,
                term.meaning,
            )
            for k, term in enumerate(found.terms)
            for mean, sd, lower, upper in [found.summary[:, k].tolist()]
        )

    @property
    def terms(self) -> tuple[Estimate, ...]:
        """The selected terms."""
        return tuple(estimate for estimate in self.candidates if estimate.selected)

    @property
    def draws(self) -> Float[np.ndarray, "draw candidate"]:
        """Posterior draws of all coefficients; a term absent from a draw is exactly 0."""
        return self._findings.draws.copy()

    @property
    def unknowns(self) -> dict[str, dict[str, float]]:
        """`mean`, `sd`, `lower` and `upper` of each parameter inside a selected term."""
        found = self._findings
        chosen = [found.terms[k].expression for k in np.flatnonzero(found.selected)]
        return {
            unknown.name: {
                "mean": float(value),
                "sd": float(draws.std()),
                "lower": float(np.quantile(draws, 0.025)),
                "upper": float(np.quantile(draws, 0.975)),
            }
            for unknown, value, draws in zip(
                found.unknowns, found.unknown_values, found.unknown_draws.T, strict=True
            )
            if any(expression.has(symbol(unknown.name)) for expression in chosen)
        }

    @property
    def perturbation(self) -> dict[str, str]:
        """What is added to the right-hand side of each equation, in the model file's syntax."""
        return self._perturbation(self._findings.coefficients)

    @property
    def equations(self) -> dict[str, str]:
        """The nominal equations with the perturbation added."""
        return self._equations()

    @property
    def ladder(self) -> tuple[Rung, ...]:
        """The best perturbation of each size, up to the full one."""
        found = self._findings
        return tuple(
            Rung(int(np.count_nonzero(rung)), float(share), float(error), self._perturbation(rung))
            for rung, (share, error) in zip(found.rungs, found.rung_scores, strict=True)
        )

    def simplified(self, terms: int, *, seed: int = 0) -> "Twin":
        """The twin of the highest rung with at most this many terms."""
        terms, found = whole_number(terms, "terms", 0), self._findings
        kept = np.count_nonzero(found.rungs, axis=1) <= terms
        if kept.all():
            return self
        values = found.rungs[kept][-1] if kept.any() else np.zeros(len(found.terms))
        chosen = values != 0
        norms = np.sqrt(np.diag(found.gram)[chosen])
        factor = np.linalg.cholesky(
            found.gram[np.ix_(chosen, chosen)] / np.outer(norms, norms) + 1e-12 * np.eye(len(norms))
        )
        root = np.linalg.inv(factor) / norms
        draws = np.tile(values, (len(found.draws), 1))
        draws[:, chosen] += np.random.default_rng(seed).normal(size=(len(draws), len(root))) @ root
        mean, sd = values[chosen], np.linalg.norm(root, axis=0)
        summary = found.summary.copy()
        summary[:, chosen] = mean, sd, mean - Z95 * sd, mean + Z95 * sd
        message = (
            f"This is the rung of {chosen.sum()} terms; its intervals and bands do not allow for "
            "the terms left out. Predict with the full twin."
        )
        others = [caveat for caveat in found.caveats if caveat.code != "simplified"]
        return Twin(
            dataclasses.replace(
                found,
                selected=chosen,
                summary=summary,
                draws=draws,
                rungs=found.rungs[kept],
                rung_scores=found.rung_scores[kept],
                caveats=(*others, Caveat("simplified", message)),
            )
        )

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
        from .._forecast import forecast, scenario

        setting = scenario(self._findings, time, inputs, initial, initial_sd, input_shape)
        return forecast(self._findings, setting, diffusion, draws, solver, seed)

    def to_model(self) -> Model:
        """The updated equations as a model, to serve as the nominal one of a later update."""
        return Model({**self.nominal._tables, "equations": self.equations})

    def to_function(self) -> Callable[..., Any]:
        """`f(t, state, inputs)`, the derivative of the state, for SciPy, Diffrax or `jax.jit`.

        `inputs` is a sequence, a mapping, or a function of time that gives either.
        """
        from .function import function_of

        return function_of(self.to_model())

    def to_sympy(self) -> dict[str, sympy.Eq]:
        """The updated equations. A derivative is a symbol whose name ends in primes."""
        model = self.nominal
        names = [*model._highest, *model.parameters]
        return {
            name: sympy.Eq(*(model._parse(s, name, names) for s in text.split("=")), evaluate=False)
            for name, text in self.equations.items()
        }  # pyright: ignore[reportReturnType]

    def to_latex(self) -> str:
        """The updated equations, one per line of an `aligned` environment."""
        lines = [f"{latex(each.lhs)} &= {latex(each.rhs)}" for each in self.to_sympy().values()]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin update --json` prints."""
        from .printout import as_dict

        return as_dict(self)

    def plot(self, kind: str = "inclusion") -> "Figure":
        """A figure: `inclusion`, `posterior`, `forces`, `fit` or `ladder`."""
        from .._plots import twin_figure

        return twin_figure(self, kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from .._report import write_twin_report

        write_twin_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(path, "twin", self._findings.packed())

    def __repr__(self) -> str:
        from .printout import as_text

        return as_text(self)

    def _perturbation(self, coefficients: np.ndarray, digits: int | None = None) -> dict[str, str]:
        found = self._findings
        values = {
            symbol(unknown.name): sympy.Float(float(f"{value:.{digits or 17}g}"))
            for unknown, value in zip(found.unknowns, found.unknown_values, strict=True)
        }
        present = [(found.terms[k], coefficients[k]) for k in np.flatnonzero(coefficients)]
        return {
            name: show_sum(
                (
                    (coefficient * dict(term.loads)[name], term.expression.xreplace(values))
                    for term, coefficient in present
                    if name in term.equations
                ),
                digits,
            )
            for name in self.nominal.equations
        }

    def _equations(self, digits: int | None = None) -> dict[str, str]:
        equations = {}
        for name, added in self._perturbation(self._findings.coefficients, digits).items():
            left, right = (side.strip() for side in self.nominal.equations[name].split("="))
            if right == "0" or added == "0":
                right = added if right == "0" else right
            else:
                right += f" - {added[1:]}" if added.startswith("-") else f" + {added}"
            equations[name] = f"{left} = {right}"
        return equations
