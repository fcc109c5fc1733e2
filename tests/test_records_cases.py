"""Exports of real instruments' layouts, which the project does not ship, read as is expected."""

import json

import numpy as np
import pytest

import dtwin_jax as dt

CHOICES = {"pasco_two_runs.csv": {"group": "Run #1"}}
NOT_SIGNALS = {"RECORD", "seconds_elapsed"}


def test_every_export_is_read_as_expected(data_folder, subtests):
    folder = data_folder.parent / "cases" / "files"
    if not folder.is_dir():
        pytest.skip("the instruments' exports are absent: they lie beside the real measurements")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        with subtests.test(name):
            record = dt.read(folder / name, **CHOICES.get(name, {}))
            signals = [each for each in record.channels if each not in NOT_SIGNALS]
            ends = [record[each][[0, -1]].tolist() for each in signals]
            assert len(record) == expected["samples"]
            np.testing.assert_allclose(np.diff(record.time), expected["step"], rtol=1e-6)
            np.testing.assert_allclose(sorted(ends), sorted(expected["channels"]), rtol=1e-6)
            assert [record.units[n] for n in signals if n in record.units] == expected.get(
                "units", []
            )
