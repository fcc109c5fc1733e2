import contextlib
import errno
import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, duffing):
    """Runs a command line in a folder that holds a model and a record."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dtwin_jax._cache.keeping_programs", contextlib.nullcontext)
    equation = "x = \"x'' + 2*x' + k*x = u\""
    (tmp_path / "model.toml").write_text(
        f'inputs = ["u"]\n[equations]\n{equation}\n[parameters]\nk = 1000\n'
    )
    duffing.records[0].save("record.csv")

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["dtwin", *shlex.split(line)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return (json.loads(out) if "--json" in line and out else out), err

    return run


def test_help_and_import_leave_jax_alone():
    def python(code):
        return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout

    probe = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules)); "
    shown = python(probe + "sys.argv[1:] = ['--help']; import dtwin_jax.__main__")
    assert "predict" in shown
    assert shown.endswith("False\n")
    code = "import jax; from dtwin_jax import *; print(jax.config.jax_enable_x64)"
    assert python(code) == "False\n"


@pytest.mark.parametrize(
    "line",
    [
        "show a.twin",
        "show a.history",
        "show a.twin --json --terms 0",
        "inspect record.csv --model model.toml",
    ],
)
def test_show_and_inspect_leave_jax_alone(run, duffing_twin, line):
    duffing_twin.save("a.twin")
    dt.track(duffing_twin.nominal, [duffing_twin], [0], path="a.history")
    probe = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules)); "
    command = [sys.executable, "-c", probe + "import dtwin_jax.__main__", *line.split()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert shown.endswith("\nFalse\n")


def test_the_device_is_chosen_and_its_memory_is_taken_as_needed(run, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    run("--device cpu inspect record.csv")
    assert os.environ["JAX_DEFAULT_DEVICE"] == os.environ["JAX_PLATFORMS"] == "cpu"
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert "cpu" in run("--device abacus inspect record.csv", 2)[1]


def test_demo_writes_files_to_try(run):
    assert "cubic stiffness" in run("demo -o try")[0]
    assert "cubic stiffness" in run("update try/model.toml try/record.csv")[0]
    assert "exists already" in run("demo -o try", 2)[1]


def test_update_show_predict(run):
    result, progress = run("update model.toml record.csv -o a.twin --json")
    assert progress.count("filtering") == 1
    assert {"changed", "equations", "ladder", "diffusion", "sensor_noise", "warnings"} <= set(
        result
    )
    first = result["equations"]["x"]["terms"][0]
    assert (first["term"], first["pip"], first["selected"]) == ("x^3", 1, True)
    assert result["equations"]["x"]["perturbation"] == f"{first['mean']!r}*x^3"
    assert run("show a.twin --json")[0] == result
    assert run("show a.twin --json --terms 0")[0]["equations"]["x"]["perturbation"] == "0"
    assert run("predict a.twin record.csv -o out.csv --json")[0]["diverged"] == 0
    forecast, record = dt.read("out.csv"), dt.read("record.csv")
    assert list(forecast.channels) == [n + e for n in ("x", "x'") for e in ("", "_lower", "_upper")]
    assert np.std(forecast["x"] - record["x"]) < 0.1 * record["x"].std()
    chance = run(
        "reliability a.twin 'abs(x) > 0.03' --white u=50 --horizon 0.5 --samples 500 --json"
    )
    assert 0 < chance[0]["probability"] < 1


def test_columns_are_scaled_and_a_span_chosen(run, tmp_path, duffing):
    record = duffing.records[0]
    volts = np.where(record.time < 0.8, (record["u"] - 3) / 40, 0.0)
    rows = np.column_stack([1e3 * record["x"], volts, record.time**2])
    np.savetxt("logger.txt", rows, header="Disp[mm] drive other", comments="")
    with (tmp_path / "model.toml").open("a") as file:
        file.write(
            '[columns]\ndisp = "1000*x"\ndrive = {measures = "u", scale = "k/25", shift = 3}\n'
        )
        file.write("[record]\nstop = 0.8\n")
    assert "--rate" in run("update model.toml logger.txt", 2)[1]
    result, _ = run("update model.toml logger.txt --rate 1000 --json")
    (term,) = [each for each in result["equations"]["x"]["terms"] if each["selected"]]
    assert term["mean"] == pytest.approx(-1e5, abs=4 * term["sd"])
    assert [each["code"] for each in result["warnings"]] == ["unused_columns"]


def test_inspect_and_init(run, duffing):
    record = duffing.records[0]
    (linear,) = dt.simulate(
        duffing.nominal, record.time, record["u"], {"x": 0.1}, noise=0.02, seed=1
    )
    dt.Record(record.time, {"V1": 3 * linear["u"], "V2": linear["x"]}).save("volts.csv")
    assert "V2" in run("inspect volts.csv")[0]
    assert "exists already" in run("init volts.csv", 2)[1]
    assert "--sensor" in run("init volts.csv -o start.toml", 2)[1]
    run("init volts.csv -o start.toml --input V1 --sensor V2=x")
    fitted = dict(dt.Model.from_file("start.toml").parameters)
    assert fitted == pytest.approx({"m": 3, "c": 6, "k": 3000}, rel=0.05)
    assert "No change was found" in run("update start.toml volts.csv")[0]


def test_track_and_life(run, tmp_path, duffing):
    record = duffing.records[0]
    for month in range(5):
        worn = dt.Model.from_equations(
            {"x": f"x'' + 2*x' + {1000 - 30 * month}*x = u"}, inputs=["u"]
        )
        dt.simulate(worn, record.time, record["u"], {"x": 0.1}, noise=0.05, seed=month)[0].save(
            f"{month}.csv"
        )
    first, _ = run("track model.toml 0.csv 1.csv 2.csv --at 0,1,2 -o a.history --json")
    assert [each["at"] for each in first["inspections"]] == [0, 1, 2]
    line = "track model.toml 3.csv none.csv 4.csv --at 3,3.5,4 -o a.history --json --report a.html"
    later, complaint = run(line, 2)
    assert "none.csv" in complaint
    assert [each["alarm"] for each in later["inspections"]] == [False, True, True, True, True]
    assert "The first alarm was at 1" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert run("life a.history 'k < 820' --json")[0]["median"] == pytest.approx(2, abs=0.4)


def test_a_baseline_is_records_or_a_twin(run):
    dt.examples.duffing(seed=1).records[0].save("later.csv")
    assert run("update model.toml record.csv -o sound.twin --json")[0]["verdict"] == "changed"
    lines = [
        "update model.toml later.csv --baseline record.csv --json",
        "track model.toml later.csv --baseline sound.twin --json",
    ]
    assert [run(line)[0]["verdict"] for line in lines] == ["unchanged", "unchanged"]
    both = "update model.toml later.csv --baseline sound.twin --baseline record.csv"
    assert "one saved twin alone" in run(both, 2)[1]
    assert "in use" in run("update model.toml later.csv --baseline sound.twin -o sound.twin", 2)[1]


def test_merge(run, duffing):
    record = duffing.records[0]
    dt.Record(record.time, {"u": record["u"]}).save("drive.csv")
    dt.Record(record.time[:-100:2], {"x": record["x"][100::2]}).save("laser.csv")
    run("merge drive.csv laser.csv --offsets 0,0.1 -o both.csv")
    merged = dt.read("both.csv")
    np.testing.assert_array_equal(merged["x"][100::2], record["x"][100::2])
    assert (len(merged), np.isfinite(merged["x"]).sum()) == (1000, 450)
    assert "dtwin merge" in run("update model.toml drive.csv laser.csv", 2)[1]


def test_a_read_only_file_is_refused_before_the_fit(run, tmp_path):
    kept = tmp_path / "a.twin"
    kept.write_text("kept")
    kept.chmod(0o444)
    _, err = run("update model.toml record.csv -o a.twin", 2)
    assert "read-only" in err
    assert "filtering" not in err
    with pytest.raises(dt.InputError, match="read-only"):
        dt.read("record.csv").save(kept)
    assert kept.read_text() == "kept"


def test_a_disk_that_fills_up_loses_no_result(run, tmp_path, monkeypatch):
    replace = os.replace

    def full_here(source, target):
        if os.path.samefile(os.path.dirname(target), tmp_path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    (tmp_path / "other").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "other"))
    monkeypatch.setattr(os, "replace", full_here)
    result, err = run("update model.toml record.csv -o a.twin --json", 2)
    (spare,) = tmp_path.glob("other/*/a.twin")
    assert f"saved as {spare}" in err
    assert dt.load(spare).to_dict() == result
    assert {path.name for path in tmp_path.iterdir()} == {"model.toml", "record.csv", "other"}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_failing_standard_output_loses_no_result(tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n0,1\n1,2\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, open("/dev/full", "w") as full:
        for stream, status in ((closed, 0), (full, 2)):
            saved = tmp_path / f"{status}.csv"
            line = [sys.executable, "-m", "dtwin_jax", "merge", tmp_path / "a.csv", "-o", saved]
            done = subprocess.run(line, stdout=stream, stderr=subprocess.PIPE, text=True)
            assert (done.returncode, len(dt.read(saved))) == (status, 2)
            assert ("2 samples" in done.stderr) if status else not done.stderr
            assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("update none.toml record.csv", "none.toml"),
        ("update model.toml none.csv", "none.csv"),
        ("update record.csv model.toml", "not valid TOML"),
        ("update model.toml record.csv -o record.csv", "would replace"),
        ("update model.toml record.csv -o none/a.twin", "folder that exists"),
        ("update model.toml record.csv --method best", "method must be one of"),
        ("update model.toml record.csv --rate 50", "50"),
        ("show record.csv", "not a twin"),
    ],
)
def test_bad_input_exits_2_with_the_cause(run, line, cause):
    out, err = run(line, 2)
    assert cause in err
    assert not out
