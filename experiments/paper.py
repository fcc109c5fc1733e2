"""The three examples of arXiv:2212.09240 in both of its frameworks, under its protocol."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dtwin_jax as dt
from dtwin_jax.examples import Example, crack, duffing, two_masses

from .common import found, options, table

PATHS = 200
# By equation and term: the truth, and the paper's output-only estimate. Its input-output
# estimates equal the truth to four digits.
TERMS = {
    duffing: {("x", "x^3"): (-1e5, -100074)},
    two_masses: {
        ("x1", "x1^3"): (-1e5, -100173),
        ("x1", "x1^2*x2"): (1.5e5, 150287),
        ("x1", "x1*x2^2"): (-1.5e5, -150234),
        ("x1", "x2^3"): (5e4, 49968),
        ("x2", "x1^3"): (5e4, 49940),
        ("x2", "x1^2*x2"): (-1.5e5, -150098),
        ("x2", "x1*x2^2"): (1.5e5, 150051),
        ("x2", "x2^3"): (-5e4, -49993),
    },
    crack: {
        ("x", "x"): (-1000, -995.7),
        ("x", "x*exp(-q)"): (-1000, -1003.9),
        ("q", "x^2"): (0.01, 0.0099),
        ("q", "x'^2"): (0.01, 0.0099),
    },
}
SIGMAS = {duffing: {"x": 0.5101}, two_masses: {"x1": 0.5346, "x2": 0.5021}, crack: {"x": 1.0}}


def example_of(make: Callable[..., Example], method: str, paths: int, seed: int = 0) -> Example:
    """Clean states; measured derivatives, or Euler-Maruyama paths at the sampling step."""
    if method == "kramers-moyal":
        return make(
            noise=0, output_only=True, paths=paths, solver="euler-maruyama", substeps=1, seed=seed
        )
    states = make(duration=0.01).nominal.states
    return make(
        noise=0, sensors=list(dict.fromkeys([*states, *(s + "'" for s in states)])), seed=seed
    )


def figures(twin: dt.Twin, example: Example, stem: Path) -> None:
    for kind in ("inclusion", "posterior"):
        twin.plot(kind).savefig(f"{stem}-{kind}.png", dpi=80)
    time = example.records[0].time
    rng = np.random.default_rng(1)
    forces = {
        u: example.records[0][u].std() * rng.normal(size=len(time)) for u in twin.nominal.inputs
    }
    settings = {"diffusion": example.diffusion, "seed": 1}
    (actual,) = dt.simulate(example.truth, time, forces, example.initial, **settings)
    twin.predict(time, forces, example.initial).plot(actual).savefig(f"{stem}-forecast.png", dpi=80)


def main(settings: argparse.Namespace) -> None:
    header = ("example", "framework", "equation", "term", "truth", "mean ± sd", "error", "paper")
    add = table(settings.out / "paper.md", header)
    for make in list(TERMS)[: 1 if settings.quick else None]:
        name = make.__name__.replace("_", "-")
        for method in ("derivative", "kramers-moyal") if settings.only in name else ():
            example = example_of(make, method, 20 if settings.quick else PATHS)
            if make is crack:  # the paper finds the whole stiffness, not its change
                model = example.nominal
                bare = dt.Model.from_equations(
                    model.equations, {**model.parameters, "k": 0}, model.inputs
                )
                example = dataclasses.replace(example, nominal=bare)
            library = dt.Library.paper(example.nominal)
            twin = dt.update(example.nominal, example.records, method=method, library=library)
            estimates = {(n, each.term): each for each in twin.candidates for n in each.equations}
            for key in {**TERMS[make], **found(twin)}:
                truth, theirs = TERMS[make].get(key, (0, 0))
                ours = estimates[key]
                error = f"{ours.mean / truth - 1:+.2%}" if truth else "false term"
                add(
                    name,
                    method,
                    key[0],
                    f"`{key[1]}`",
                    f"{truth:g}",
                    f"{ours.mean:.6g} ± {ours.sd:.2g}",
                    error if ours.selected else "missed",
                    f"{truth if method == 'derivative' else theirs:g}",
                )
            for equation, sigma in example.diffusion.items():
                ours = twin.diffusion[equation]
                error = f"{ours / sigma - 1:+.2%}"
                add(
                    name, method, equation, "σ", sigma, f"{ours:.4f}", error, SIGMAS[make][equation]
                )
            figures(twin, example, settings.out / f"paper-{name}-{method}")
            if make is two_masses and method == "kramers-moyal":
                library = dt.Library.elements(example.nominal) + library
                twin = dt.update(example.nominal, example.records, method=method, library=library)
                for each in twin.terms:
                    truth = example.change["x1"].get(each.term, np.nan)
                    cells = (
                        f"{truth:g}",
                        f"{each.mean:.6g} ± {each.sd:.2g}",
                        f"{each.mean / truth - 1:+.2%}",
                    )
                    add(f"{name}, with elements", method, each.place, f"`{each.term}`", *cells, "")


if __name__ == "__main__":
    main(options(__doc__))
