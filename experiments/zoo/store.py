"""Keep systems and answers on disk, so that a study resumes and two studies can be compared."""

import dataclasses
import functools
import hashlib
import json
import pickle
from pathlib import Path

import dtwin_jax as dt

from .answers import Answer, Found, ask
from .systems import System, draw, name_of

_DRAWING = (
    "chains chance changes excitations flaws formulas loads plants simulator systems visibility"
)


def _digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


@functools.cache
def _product() -> str:
    return _digest(list(Path(dt.__file__).parent.rglob("*.py")))


@functools.cache
def _zoo() -> str:
    return _digest([Path(__file__).with_name(f"{name}.py") for name in _DRAWING.split()])


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_bytes(data)
    path.with_suffix(".part").replace(path)


def system_of(folder: Path, shape: str, seed: int, kind: str, plain: bool = False) -> System:
    path = folder / f"systems-{_zoo()}" / f"{name_of(shape, seed, kind)}.pickle"
    if not path.exists():
        _write(path, pickle.dumps(draw(shape, seed, kind, plain)))
    return pickle.loads(path.read_bytes())


def stored_answer(folder: Path, system: System, product: str | None = None) -> Answer | None:
    """None unless the folder has one for these very data, and from `product` if that is given."""
    path = folder / f"{system.name}.json"
    stored = json.loads(path.read_bytes()) if path.exists() else {}
    if stored.get("system") != system.digest or product not in (None, stored["product"]):
        return None
    if "verdict" not in stored["answer"]:
        return None
    terms = [Found(**each) for each in stored["answer"]["terms"]]
    return Answer(**stored["answer"] | {"terms": terms})


def answer_of(folder: Path, system: System) -> Answer:
    """The stored answer if the product's source is as it was, else a new one."""
    path = folder / f"{system.name}.json"

    def keep(answer: Answer) -> Answer:
        stored = {"system": system.digest, "product": _product(), "changes": dict(system.sizes)}
        stored |= {"conditions": system.conditions, "answer": dataclasses.asdict(answer)}
        _write(path, json.dumps(stored, indent=1).encode())
        return answer

    if answer := stored_answer(folder, system, _product()):
        return answer
    # Written first, so that a run which takes the process down with it is counted on resuming.
    keep(Answer(failure="crashed", message="the process died"))
    try:
        return keep(ask(system))
    except KeyboardInterrupt:
        path.unlink()
        raise
