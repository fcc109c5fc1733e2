"""A history's file: its versions, damage to it, and runs that share it."""

import dataclasses
import datetime
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._service import ledger

FIXTURES = Path(__file__).parent / "fixtures"
DATES = [datetime.date(2026, 1, 1), "2026-02-01", datetime.datetime(2026, 3, 1, 12)]

# Adds inspections until it is killed, and names each one once `track` has returned.
RUN = """
import sys, dtwin_jax as dt
twin, (path, run) = dt.load(sys.argv[1]).inspections[0].twin, sys.argv[2:]
print("ready", flush=True), sys.stdin.readline()
for count in range(6 if int(run) % 2 else 1000):
    at = 1000 * int(run) + count
    dt.track(twin.nominal, twin, at, path=path)
    print(at, flush=True)
"""


@pytest.fixture(scope="module")
def twins():
    twin = dt.load(FIXTURES / "version1.history").inspections[0].twin
    found = twin._findings
    return [dt.Twin(dataclasses.replace(found, moment=found.moment + k)) for k in range(30)]


def times(history):
    return [inspection.at for inspection in history.inspections]


@pytest.mark.parametrize("name", ["version1.history", "version2.history", "version3.history"])
def test_each_version_opens_whole_and_can_be_extended(name, twins, tmp_path):
    path = shutil.copy(FIXTURES / name, tmp_path)
    before = dt.load(path)
    assert times(before) == DATES
    assert [inspection.alarm for inspection in before.inspections] == [False, True, True]
    assert dict(before.nominal.parameters) == {"m": 1, "c": 2, "k": 1000}
    np.testing.assert_allclose(before.coefficient("k").mean, [1000, 950, 900], atol=10)
    assert before.inspections[-1].twin.draws.shape == (2000, 3)
    dt.track(before.nominal, twins[1], "2026-04-01", path=path)
    assert Path(path).read_bytes().startswith(b"dtwin-history 3 ")
    assert dt.load(path).to_dict()["inspections"][:3] == before.to_dict()["inspections"]
    assert times(dt.load(path))[3:] == ["2026-04-01"]


def test_eight_runs_at_once_of_which_four_are_killed_lose_nothing(tmp_path):
    command = [sys.executable, "-c", RUN, FIXTURES / "version2.history", tmp_path / "h"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    runs, finished = [subprocess.Popen([*command, str(run)], **pipes) for run in range(8)], []
    try:
        assert [run.stdout.readline() for run in runs] == 8 * ["ready\n"]
        for run in runs:
            print(file=run.stdin, flush=True)
        for run in runs[::2]:
            finished += [run.stdout.readline(), run.stdout.readline()]
            run.kill()
        for run in runs:
            finished += run.stdout.read().split()
        assert [run.wait() for run in runs] == 4 * [-signal.SIGKILL, 0]
    finally:
        for run in runs:
            run.kill()
            run.communicate()
    stored = set(times(dt.load(tmp_path / "h")))
    assert len(finished) >= 32 and set(map(int, finished)) <= stored
    assert len(stored) <= len(finished) + 4


def test_runs_without_times_queue_behind_each_other(twins, tmp_path):
    """Each has read the empty history before any of them writes."""
    gate = threading.Barrier(4)

    def run(batch):
        options = {"path": tmp_path / "h", "progress": lambda _: gate.wait(60)}
        dt.track(twins[0].nominal, batch, **options)

    batches = [twins[0:2], twins[2:4], twins[4:6], twins[4:6]]
    threads = [threading.Thread(target=run, args=[batch]) for batch in batches]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    history = dt.load(tmp_path / "h")
    base = twins[0]._findings.moment[0]
    order = [round(each.twin._findings.moment[0] - base) for each in history.inspections]
    assert times(history) == [*range(6)] and sorted(order) == [*range(6)]
    assert all(order.index(k) < order.index(k + 1) for k in (0, 2, 4))


def test_a_time_that_another_run_took_meanwhile_is_refused(twins, tmp_path):
    def other(_):
        dt.track(twins[0].nominal, twins[1], 5, path=tmp_path / "h")

    with pytest.raises(dt.InputError, match="same time, 5"):
        dt.track(twins[0].nominal, twins[0], 5, path=tmp_path / "h", progress=other)
    assert dt.load(tmp_path / "h").inspections[0].twin.to_dict() == twins[1].to_dict()


def test_adding_neither_reads_nor_rewrites_earlier_twins(twins, tmp_path, monkeypatch):
    path, sizes, read = tmp_path / "h", [], ledger._Handle.read
    dt.track(twins[0].nominal, twins[:-1], path=path)
    before, node = path.read_bytes(), path.stat().st_ino
    monkeypatch.setattr(ledger._Handle, "read", lambda *a: sizes.append(a[2]) or read(*a))
    history = dt.track(twins[0].nominal, twins[-1], path=path)
    assert 0 < sum(sizes) < len(before) / 29 and path.stat().st_ino == node
    assert path.read_bytes()[40 : len(before)] == before[40:]
    path.unlink()
    assert history.inspections[3].twin.to_dict() == twins[3].to_dict()


def test_what_a_killed_run_left_is_ignored_and_then_replaced(twins, tmp_path):
    path = tmp_path / "h"
    dt.track(twins[0].nominal, twins[:2], path=path)
    path.write_bytes(path.read_bytes() + 100_000 * b"half")
    assert times(dt.load(path)) == [0, 1]
    dt.track(twins[0].nominal, twins[2], path=path)
    assert times(dt.load(path)) == [0, 1, 2] and b"halfhalf" not in path.read_bytes()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-10], "truncated"),
        (lambda data: data[:25], "truncated"),
        (lambda data: data.replace(b"2026-02-01", b"2026-02-02"), "altered"),
        (lambda data: data[:-500] + b"?" + data[-499:], "altered"),
        (lambda data: data.replace(b"history 2", b"history 4", 1), "newer release"),
    ],
)
def test_a_spoilt_file_is_refused_by_name(spoil, message, tmp_path):
    (tmp_path / "h").write_bytes(spoil((FIXTURES / "version2.history").read_bytes()))
    with pytest.raises(dt.InputError, match=message):
        dt.load(tmp_path / "h")
