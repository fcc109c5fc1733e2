"""What the studies share: their options, their tables, and judging a twin against the truth."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import dtwin_jax as dt

Change = Mapping[str, Mapping[str, float]]


def options(description: str | None, arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small cases, as a check")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the results")
    parser.add_argument("--data", type=Path, help="folder of the real measurements")
    parser.add_argument("--seeds", type=int, help="runs per case, in place of the study's own")
    parser.add_argument("--only", default="", help="only the cases whose name holds this text")
    parsed = parser.parse_args(arguments)
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def table(path: Path, header: Sequence[str]) -> Callable[..., None]:
    """A function that adds a row to a Markdown table, on the screen and in the file."""
    path.write_text("", encoding="utf-8")

    def add(*cells: object) -> None:
        line = "| " + " | ".join(map(str, cells)) + " |"
        print(line, flush=True)
        with path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    print(f"\n{path}")
    add(*header)
    add(*["---"] * len(header))
    return add


def flat(change: Change) -> dict[tuple[str, str], float]:
    return {(name, term): value for name, terms in change.items() for term, value in terms.items()}


def found(twin: dt.Twin) -> dict[tuple[str, str], float]:
    """The selected coefficients, by equation and term."""
    return {
        (name, estimate.term): load * estimate.mean
        for estimate in twin.terms
        for name, load in estimate.equations.items()
    }


def worst_error(
    estimates: Mapping[tuple[str, str], float], truth: Mapping[tuple[str, str], float]
) -> float:
    """The largest relative error among the true coefficients; a missed term counts as 100%."""
    return max(
        (abs(estimates.get(key, 0.0) / value - 1) for key, value in truth.items()), default=0
    )
