"""Several loggers' files as one record."""

import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._observations import observe


def logger(path, start, step, values, heading="x [mm]"):
    steps = np.arange(len(values)) * np.timedelta64(step, "ms")
    rows = (f"{at},{v}\n" for at, v in zip(np.datetime64(start) + steps, values, strict=True))
    path.write_text(f"Timestamp,{heading}\n{''.join(rows)}")
    return path


def samples(record, name):
    known = ~np.isnan(record[name])
    return record.time[known].round(9).tolist(), record[name][known].tolist()


def test_each_sample_keeps_its_instant_and_none_is_invented(tmp_path):
    slow = logger(tmp_path / "a.csv", "2025-03-01T23:59:59.990", 15, [1, 2, 3])
    fast = logger(tmp_path / "b.csv", "2025-03-02T00:00:00.000", 10, [5, 6, 7, 8], "u [N]")
    merged = dt.read([slow, fast])
    assert samples(merged, "x") == ([0, 0.015, 0.03], [1, 2, 3])
    assert samples(merged, "u") == ([0.01, 0.02, 0.03, 0.04], [5, 6, 7, 8])
    assert (len(merged), dict(merged.units)) == (6, {"x": "mm", "u": "N"})


def test_a_loggers_files_are_joined_and_two_loggers_told_apart(tmp_path):
    first = logger(tmp_path / "left1.csv", "2025-03-01T10:00:00", 1000, [1, 2])
    second = logger(tmp_path / "left2.csv", "2025-03-01T10:00:02", 1000, [3, 4])
    other = logger(tmp_path / "right.csv", "2025-03-01T10:00:00.5", 1000, [7, 8, 9])
    merged = dt.read([first, second, other])
    assert samples(merged, "left1_x") == ([0, 1, 2, 3], [1, 2, 3, 4])
    assert samples(merged, "right_x") == ([0.5, 1.5, 2.5], [7, 8, 9])


def test_clocks_that_cannot_be_compared_need_offsets(tmp_path):
    dated = logger(tmp_path / "a.csv", "2025-03-01T10:00:00", 1000, [1, 2, 3])
    abroad = logger(tmp_path / "b.csv", "2025-03-01T11:00:01", 1000, [4, 5, 6], "y")
    undated = dt.Record([0, 1, 2], {"y": [4, 5, 6]})
    for other, cause in ((abroad, "do not overlap"), (undated, "cannot be compared")):
        with pytest.raises(dt.InputError, match=f"{cause}.*offsets"):
            dt.read([dated, other])
        assert samples(dt.read([dated, other], offsets=[0, 1]), "y") == ([1, 2, 3], [4, 5, 6])


def test_an_input_is_taken_between_its_samples_but_not_beyond_them():
    model = dt.Model.from_equations({"x": "x' = u"}, inputs=["u"])
    slow, fast = np.arange(1, 9.0), np.arange(0.25, 10, 0.5)
    merged = dt.read([dt.Record(slow, {"u": slow**2}), dt.Record(fast, {"x": fast})])
    seen = observe(model, [merged])
    (series,) = seen.series
    assert series.time[[0, -1]].tolist() == [1, 8]
    np.testing.assert_allclose(series.inputs[:, 0], series.time**2)
    assert np.isfinite(series.values).sum() == 14
    assert any("6 rows are left out" in caveat.message for caveat in seen.caveats)
