"""Flaws and loads in plain words, and as plain data."""

from typing import Any

from .._model import Model, units_of
from .._surroundings import Fault, Load
from .findings import Findings
from .meaning import number, plus_minus


def listed_loads(found: Findings) -> list[dict[str, Any]]:
    """With an assessment's tones, although hum looks the same, and where they act is not known."""
    hertz = found.assessment.tones if found.assessment else []
    tones = [{"equation": "", "kind": "tone", "pip": 1.0, "frequency": each} for each in hertz]
    return [load.to_dict() for load in found.loads] + tones


def flaw_lines(found: Findings) -> list[str]:
    return [_doubted(_flaw(found.nominal, fault), fault.pip) for fault in found.measurement]


def load_lines(found: Findings) -> list[str]:
    """White loads are listed with the noise."""
    loads = [load for load in found.loads if load.kind != "white"]
    lines = [_doubted(_load(found.nominal, load), load.pip) for load in loads]
    return lines + ["the inputs answer to the sensors (feedback)"] * found.feedback


def _doubted(sentence: str, pip: float) -> str:
    return sentence if pip >= 0.95 else f"{sentence} (probability {pip:.2f})"


def _in_seconds(model: Model) -> bool:
    """Time is in seconds unless the model says otherwise."""
    return units_of(model).name("t") in ("", "s")


def _duration(model: Model, value: float) -> str:
    if not _in_seconds(model):
        return f"{number(value, 3)} {units_of(model).name('t')}"
    return f"{number(1e3 * value, 3)} ms" if value < 1 else f"{number(value, 3)} s"


def _frequency(model: Model, value: float, digits: int = 3) -> str:
    unit = "Hz" if _in_seconds(model) else f"cycles per {units_of(model).name('t')}"
    return f"{number(value, digits)} {unit}"


def _flaw(model: Model, fault: Fault) -> str:
    name, mean, values, unit = (
        fault.channel,
        fault.mean,
        fault.values,
        units_of(model).name(fault.name),
    )
    size = f"{number(mean, 3)} {unit}".rstrip()
    match fault.kind:
        case "gain" if mean < -1:
            off = abs(1 + mean) - 1
            return f"{name} is reversed" + (
                f", and reads {_excess(off)}" if abs(off) > 0.005 else ""
            )
        case "gain" if fault.name in model.inputs:
            other = "weaker" if mean > 0 else "stronger"
            return f"{name} reads {_excess(mean)}, or its actuator is that much {other}"
        case "gain":
            return f"{name} reads {_excess(mean)}"
        case "delay":
            return f"{name} is {_duration(model, abs(mean))} {'late' if mean > 0 else 'early'}"
        case "low_pass" | "high_pass":
            kind, order = fault.kind.replace("_", "-"), int(values["order"])
            return f"{name} is {kind} filtered, as by order {order} at {_frequency(model, mean)}"
        case "drift":
            return f"{name} drifts by {size} per {units_of(model).name('t') or 's'}"
        case "tone":
            return (
                f"{name} hums at {_frequency(model, values['frequency'], 4)}, with amplitude {size}"
            )
        case "clipping":
            limits = " and ".join(number(limit) for limit in values.values())
            return f"{name} is clipped at {limits}; {mean:.1%} of its samples were not used"
        case "spikes":
            return f"{name} has {mean:.0f} spike{'s' * (mean > 1)}, not used"
        case "wrap":
            return f"{name} wraps around every {size}, and was unwrapped"
        case "higher_modes":
            where = f", one at {_frequency(model, values['frequency'])}" if values else ""
            return f"{name} shows modes above the model's{where} (rms {size})"
        case "coloured_noise":
            corner = _frequency(model, values["frequency"], 2)
            return f"{name} has coloured noise, of rms {size}, with its corner near {corner}"
        case "offset":
            return f"{name} is offset by {plus_minus(mean, fault.sd, unit)}"
    return f"{name} has a {fault.kind} of {plus_minus(mean, fault.sd)}"


def _excess(share: float) -> str:
    return f"{number(100 * abs(share), 2)}% too {'high' if share > 0 else 'low'}"


def _load(model: Model, load: Load) -> str:
    frequency = _frequency(model, load.values["frequency"], 4 if load.kind == "tone" else 2)
    if load.kind == "tone":
        size = number(load.values["amplitude"], 3)
        return f"a periodic load on {load.equation} at {frequency}, with amplitude {size}"
    size = number(load.values["rms"], 2)
    return f"a coloured load on {load.equation}, of rms {size}, with its corner near {frequency}"
