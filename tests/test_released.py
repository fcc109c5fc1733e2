"""What release 0.1.0 offered still works: additions pass; removals, renames and reorderings fail.

`fixtures/surface-0.1.0.json` holds what `signatures`, `members`, `commands` and `json_keys` gave
on that release. It is never edited: a later release adds a file of its own.
"""

import contextlib
import inspect
import io
import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from scipy.integrate import solve_ivp

import dtwin_jax as dt
from dtwin_jax._assessment import chosen
from dtwin_jax._cli import app
from experiments.structures.cases import tower

FIXTURES = Path(__file__).parent / "fixtures"
OPERATORS = ("__add__", "__contains__", "__getitem__", "__len__")
REQUIRED = "required"
NOMINAL = """inputs = ["u"]
[equations]
x = "m*x'' + c*x' + k*x = u"
[parameters]
m = 1
c = 2
k = 1000
"""


@pytest.fixture(scope="module")
def released():
    return json.loads((FIXTURES / "surface-0.1.0.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("released")


@pytest.fixture(scope="module")
def results(duffing, duffing_twin, folder):
    return program(duffing, duffing_twin, folder)


def program(example, twin, folder):
    """A user's script, as it was written for the release. Do not adapt it to a later one."""
    (folder / "model.toml").write_text(NOMINAL, encoding="utf-8")
    example.records[0].save(folder / "record.csv")
    model, record = dt.Model.from_file(folder / "model.toml"), dt.read(folder / "record.csv")
    twin.save(folder / "pump.twin")
    twin = dt.load(folder / "pump.twin")

    def inspection(month):
        worn = dt.Model.from_equations(
            model.equations, {"m": 1, "c": 2, "k": 1000 - 30 * month}, ["u"]
        )
        return dt.simulate(
            worn, record.time, {"u": record["u"]}, {"x": 0.1}, noise=0.05, seed=month
        )

    months = [0, 1, 2, 3, 4]
    history = dt.track(model, list(map(inspection, months)), months, path=folder / "pump.history")
    monitor, load = dt.Monitor(twin, false_alarms_per_hour=0.01), dt.WhiteLoad(50)
    design = np.random.default_rng(0).normal(size=(200, 4))
    target = 3 * design[:, 1] + 0.1 * np.random.default_rng(1).normal(size=200)
    return SimpleNamespace(
        example=example,
        model=model,
        record=record,
        library=(dt.Library.elements(model) + dt.Library.custom(model, "x*x'")).forbid("x^5"),
        twin=twin,
        estimate=twin.terms[0],
        rung=twin.ladder[0],
        caveat=twin.simplified(terms=0).warnings[-1],
        forecast=twin.predict(record.time[:200], {"u": 0}, {"x": 0.1}, diffusion=False),
        history=history,
        inspection=history.inspections[-1],
        coefficient=history.coefficient("x"),
        trend=history.trend("x"),
        life=dt.remaining_life(history, "k < 820"),
        load=load,
        spectrum=dt.SpectrumLoad([1.0, 5.0, 9.0], [0.0, 1.0, 0.0]),
        reliability=dt.failure_probability(
            twin, "abs(x) > 0.03", 0.5, load={"u": load}, samples=600
        ),
        monitor=monitor,
        status=monitor.feed(record),
        prior=dt.Prior.paper(),
        posterior=dt.spike_and_slab(design, target),
    )


def public(thing):
    """With the fields of a class, which are no attributes of it until they have a default."""
    names = {*dir(thing), *getattr(thing, "__annotations__", ())}
    return sorted(name for name in names if not name.startswith("_") or name in OPERATORS)


def arguments(function):
    return [
        [each.name, each.kind.name, REQUIRED if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_") and each.name != "self"
    ]


def signatures(results):
    """The arguments of every public function, constructor and method."""
    named = {name: getattr(dt, name) for name in dt.__all__ if name != "InputError"}
    named |= {f"examples.{name}": getattr(dt.examples, name) for name in dt.examples.__all__}
    classes = {name: each for name, each in named.items() if inspect.isclass(each)}
    classes |= {name: type(getattr(results, name)) for name in ("coefficient", "trend")}
    for owner, each in classes.items():
        methods = (name for name in public(each) if inspect.isroutine(getattr(each, name, None)))
        named |= {f"{owner}.{name}": getattr(each, name) for name in methods}
    return {name: arguments(each) for name, each in named.items() if callable(each)}


def members(results):
    """Those of instances, which have what their constructors set."""
    listed = {"dtwin_jax": sorted(dt.__all__), "examples": sorted(dt.examples.__all__)}
    things = {**vars(results), "Sweep": dt.Sweep}
    return listed | {name: public(thing) for name, thing in things.items()}


def commands():
    """Per command, its arguments in order and then each spelling of each option."""

    def described(command):
        places = [each for each in command.params if each.param_type_name == "argument"]
        return [
            *([str(k), f"takes {each.nargs}", default(each)] for k, each in enumerate(places)),
            *(
                [
                    flag,
                    "flag" if each.is_flag else "many" if each.multiple else "one",
                    default(each),
                ]
                for each in command.params
                if each not in places
                for flag in each.opts
            ),
        ]

    def default(parameter):
        return REQUIRED if parameter.required else str(parameter.default)

    root = typer.main.get_command(app)
    return {name: described(each) for name, each in {"dtwin": root, **root.commands}.items()}


def json_keys(folder):
    """The path of every key that each command prints."""

    def paths(value, above):
        if isinstance(value, list):
            return {above}.union(*(paths(each, above + "[]") for each in value))
        items = value.items() if isinstance(value, dict) else ()
        return {above}.union(*(paths(each, f"{above}.{key}") for key, each in items))

    keys = {}
    for line in (
        "inspect record.csv",
        "update model.toml record.csv",
        "show pump.twin",
        "show pump.history",
        "predict pump.twin record.csv -o forecast.csv",
        "track model.toml record.csv --at 7",
        "reliability pump.twin 'abs(x) > 0.03' --white u=50 --horizon 0.5 --samples 600",
        "life pump.history 'k < 820'",
    ):
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            app([*shlex.split(line), "--json"], standalone_mode=False)
        keys[line] = sorted(paths(json.loads(printed.getvalue()), "") - {""})
    return keys


def breaks(old, new):
    """What a call written for the arguments `old` would trip over in `new`."""
    lost = [each for each in old if each not in new]
    moved = [
        each
        for place, each in enumerate(old)
        if "POSITIONAL" in each[1] and each in new and new.index(each) != place
    ]
    demanded = [
        each for each in new if each not in old and each[2] == REQUIRED and "VAR" not in each[1]
    ]
    return lost + moved + demanded


def broken(old, new):
    found = {name: breaks(old[name], new[name]) if name in new else "gone" for name in old}
    return {name: faults for name, faults in found.items() if faults}


def missing(old, new):
    found = {name: sorted(set(old[name]) - set(new[name])) for name in old}
    return {name: lost for name, lost in found.items() if lost}


@pytest.mark.parametrize(
    ("later", "passes"),
    [
        (lambda a, b=1, added=0, *, also=0, c=2, **more: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda a, renamed=1, *, c=2: 0, False),
        (lambda a, inserted=0, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=2, demanded: 0, False),
    ],
)
def test_only_additions_pass_the_comparison(later, passes):
    assert (not breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(later))) == passes


def test_no_name_or_member_is_lost(released, results):
    assert missing(released["members"], members(results)) == {}
    assert issubclass(dt.InputError, ValueError)


def test_every_call_still_binds(released, results):
    # A method that is left out must be told from one that is named. See the next test.
    default = {"update": [["method", "KEYWORD_ONLY", "'filter'"]]}
    assert broken(released["signatures"], signatures(results)) == default


@pytest.mark.parametrize("storeys", [5, 8])
def test_a_long_record_of_linear_equations_still_goes_to_the_filter(storeys):
    """Monitors, fleets and ladders need its twins."""
    case = tower(storeys, (2, storeys))
    assert chosen(case.model, case.record(0, 0), None, None, {}).method == "filter"


def test_every_command_line_still_parses(released):
    default = [["--method", "one", "filter"]]  # only its default differs, as above
    assert broken(released["commands"], commands()) == {"track": default, "update": default}


def test_no_json_key_is_lost(released, results, folder, monkeypatch):
    monkeypatch.setattr("dtwin_jax._cache.keeping_programs", contextlib.nullcontext)
    assert missing(released["json_keys"], json_keys(folder)) == {}


def test_the_program_finds_the_spring(results):
    twin, estimate = results.twin, results.estimate
    assert results.model.states == ("x", "x'")
    assert twin.changed > 0.99
    assert [(each.term, dict(each.equations)) for each in twin.terms] == [("x^3", {"x": 1.0})]
    assert estimate.mean == pytest.approx(-1e5, abs=4 * estimate.sd)
    assert estimate.sd == pytest.approx(540, rel=0.25)
    assert estimate.upper - estimate.lower == pytest.approx(3.92 * estimate.sd, rel=0.01)
    assert twin.perturbation == results.rung.perturbation == {"x": f"{estimate.mean!r}*x^3"}
    assert twin.draws.shape == (2000, len(twin.candidates))
    assert results.caveat.code == "simplified"
    assert {"x^3", "x*x'"} <= set(results.library.names)
    assert "x^5" not in results.library.names


def test_the_program_forecasts_the_truth(results):
    def truth(t, state):
        x, v = state
        return [v, -2 * v - 1000 * x - 1e5 * x**3]

    forecast, function = results.forecast, results.twin.to_function()
    span, accurate = (0, forecast.time[-1]), {"t_eval": forecast.time, "rtol": 1e-6, "atol": 1e-9}
    exact = solve_ivp(truth, span, [0.1, 0], **accurate).y[0]
    exported = solve_ivp(function, span, [0.1, 0], args=([0.0],), **accurate).y[0]
    # The cubic term is known to 0.5%, which shifts the phase by under 0.02 rad in this time.
    assert forecast.mean["x"] == pytest.approx(exact, abs=2e-3)
    assert exported == pytest.approx(exact, abs=2e-3)
    assert np.all((forecast.lower["x"] - 1e-6 <= exact) & (exact <= forecast.upper["x"] + 1e-6))


def test_the_program_follows_the_wear(results):
    assert [each.alarm for each in results.history.inspections] == [False, True, True, True, True]
    assert results.history.onsets["x", "x"].at == 1
    assert results.coefficient.mean[1:] == pytest.approx([30, 60, 90, 120], abs=5)
    assert results.trend.rate == pytest.approx(30, abs=4 * results.trend.rate_sd)
    assert results.life.median == pytest.approx(2, abs=0.4)
    assert not results.status.alarm
    assert results.status.state["x"] == pytest.approx(results.record["x"][-1], abs=0.01)
    assert list(results.posterior.selected) == [False, True, False, False]
    assert results.posterior.mean[1] == pytest.approx(3, abs=0.03)


def test_the_program_gives_the_chance_of_failure(results):
    rng, paths = np.random.default_rng(0), 4000
    x, v, failed = np.zeros(paths), np.zeros(paths), np.zeros(paths, bool)
    for _ in range(500):
        force = 50 * rng.normal(size=paths)
        for _ in range(4):
            v = v + 2.5e-4 * (force - 2 * v - 1000 * x - 1e5 * x**3)
            x = x + 2.5e-4 * v
        failed |= np.abs(x) > 0.03
    result = results.reliability
    error = np.hypot(result.standard_error, failed.std() / paths**0.5)
    assert result.probability == pytest.approx(failed.mean(), abs=4 * error)
    assert error < 0.1 * failed.mean()


def test_every_table_of_a_version_1_model_file_takes_effect(duffing, tmp_path):
    model, record = dt.Model.from_file(FIXTURES / "model-version-1.toml"), duffing.records[0]
    assert dict(model.parameters) == pytest.approx({"m": 1, "k": 1000, "c": 2})
    rows = np.column_stack([1e3 * record["x"], record["x'"], (record["u"] - 3) / 40])
    rows[(record.time < 0.09) | (record.time > 0.91)] = 0  # outside the file's span
    np.savetxt(tmp_path / "logger.txt", rows, header="disp speed drive", comments="")
    twin = dt.update(model, tmp_path / "logger.txt")
    by_name = {each.term: each for each in twin.candidates}
    draws = dict(zip(by_name, twin.draws.T, strict=True))
    assert {each.term for each in twin.terms} == {"x^3", "x'"}
    assert by_name["x^3"].mean == pytest.approx(-1e5, abs=4 * by_name["x^3"].sd)
    assert {"sign(x')", "x*x'", "cos(x)", "tanh(x'/w)", "abs(x)^b"} <= set(by_name)
    assert not {"sin(x)", "u"} & set(by_name)
    assert draws["x^2"].min() >= 0 >= draws["x^3"].max()
    assert twin.sensor_noise["x"] == pytest.approx(0.003)
    assert twin.input_noise["u"] == pytest.approx(2.5, rel=0.02)
    assert twin.diffusion["x"] == pytest.approx(0.01)
    assert twin.input_shape == "held"
