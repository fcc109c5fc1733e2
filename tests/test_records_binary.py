"""What binary files hold besides plain arrays: links, packing, structures, clocks of their own."""

import struct

import asammdf
import h5py
import nptdms
import numpy as np
import openpyxl
import pymseed
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from dtwin_jax._errors import InputError
from dtwin_jax._records import read

T = np.arange(40) / 100
X, U = np.random.default_rng(0).normal(size=(2, 40)).round(4)


def own(record, name):
    """The instants at which a channel has samples, and those samples."""
    known = ~np.isnan(record[name])
    return record.time[known], record[name][known]


def test_hdf5_is_masked_and_scaled(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["time"], file["x"] = [0, 10, 20], np.int16([100, -9999, 300])
        file["u"] = np.float32([1, 2, -9999.9])
        file["time"].attrs["units"] = "milliseconds since 2020-01-02 10:00:00"
        file["x"].attrs.update(scale_factor=0.5, add_offset=[1.0], _FillValue=np.int16(-9999))
        file["u"].attrs["missing_value"] = -9999.9
        file.create_dataset("w", (3,), float, fillvalue=-9999)[:2] = 0
    record = read(tmp_path / "a.nc")
    expected = [[0, 0.01, 0.02], [51, np.nan, 151], [1, 2, np.nan], [0, 0, np.nan]]
    assert_array_equal([record.time, record["x"], record["u"], record["w"]], expected)


def test_hdf5_links_are_followed_within_the_folder(tmp_path):
    (tmp_path / "test").mkdir()
    for path in ("test/force.h5", "elsewhere.h5"):
        with h5py.File(tmp_path / path, "w") as file:
            file["samples"] = U
    with h5py.File(tmp_path / "test" / "a.h5", "w") as file:
        file["raw/t"], file["raw/ch0"] = T, X
        file["run/t"], file["run/x"] = file["raw/t"], h5py.SoftLink("/raw/ch0")
        file["run/u"] = h5py.ExternalLink("force.h5", "/samples")
        file["run/far"] = h5py.ExternalLink("../elsewhere.h5", "/samples")
        file["run/up"], file["run/self"] = h5py.SoftLink("/"), h5py.SoftLink("/run/self")
    record = read(tmp_path / "test" / "a.h5", group="run")
    assert list(record.channels) == ["u", "x"]
    assert_array_equal([record.time, record["x"], record["u"]], [T, X, U])
    assert "'run/far', 'run/self'" in record.notes[-1]
    assert list(read(tmp_path / "test" / "a.h5").channels) == ["ch0", "u", "x"]


def test_matrices_beside_the_signals_are_left_out(tmp_path):
    savemat(tmp_path / "a.mat", {"t": T, "x": X, "K": sparse.eye(10**5).tocsc(), "M": np.eye(6)})
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file["t"], file["x"], file["K/jc"] = T[None], X[None], np.arange(40)
        file["K"].attrs["MATLAB_sparse"] = 39
    for name in ("a.mat", "b.mat"):
        record = read(tmp_path / name)
        assert list(record.channels) == ["x"] and "'K'" in record.notes[0]


def test_an_object_beside_the_signals_is_left_out(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    pointer = flags(13) + element(5, struct.pack("<ii", 40, 1)) + element(1, b"")
    pointer += element(6, bytes(160))
    texts = b"".join(element(1, text) for text in (b"started", b"MCOS", b"datetime"))
    savemat(tmp_path / "a.mat", {"t": T, "x": X})
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, flags(17) + texts + element(14, pointer)))
    record = read(tmp_path / "a.mat")
    assert list(record.channels) == ["x"] and "'started'" in record.notes[0]


def test_simulink_structures(tmp_path):
    def block(time, *signals):
        fields = np.array([[*signals]], [("values", object), ("label", object)])
        return {"time": time[:, None], "signals": fields, "blockName": "rig/Scope"}

    savemat(tmp_path / "scope.mat", {"Scope": block(T, (X, "x"), (U, "u"))})
    savemat(tmp_path / "blocks.mat", {"tout": T, "x": block(T, (X, "")), "u": block(T, (U, ""))})
    for name in ("scope.mat", "blocks.mat"):
        record = read(tmp_path / name)
        assert len(record.channels) == 2
        assert_array_equal([record.time, record["x"], record["u"]], [T, X, U])
    savemat(tmp_path / "rates.mat", {"x": block(T, (X, "")), "u": block(T[::2], (U[::2], ""))})
    assert_array_equal(own(read(tmp_path / "rates.mat"), "u"), [T[::2], U[::2]])
    savemat(tmp_path / "runs.mat", {"run1": block(T, (X, "")), "run2": block(T, (U, ""))})
    with pytest.raises(InputError, match="separate runs"):
        read(tmp_path / "runs.mat")


def test_tdms_channels_keep_their_start_and_their_unit_of_time(tmp_path):
    start = np.datetime64("2020-01-02T10:00:00.000000")
    first = {"wf_increment": 0.01, "wf_start_time": start}
    later = {
        "wf_increment": 10.0,
        "wf_xunit_string": "ms",
        "wf_start_time": start + np.timedelta64(50, "ms"),
    }
    spectrum = {"wf_increment": 2.5, "wf_xunit_string": "Hz"}
    channels = (("x", X, first), ("u", U, later), ("power", X**2, spectrum))
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("run", *channel) for channel in channels])
    record = read(tmp_path / "a.tdms")
    assert (len(record), list(record.channels)) == (45, ["x", "u"])
    assert_allclose([own(record, "x"), own(record, "u")], [[T, X], [T + 0.05, U]], atol=1e-12)


def test_a_time_channel_outweighs_labviews_default_step(tmp_path):
    channels = (("Time", T, {"wf_increment": 1.0}), ("x", X, {"wf_increment": 1.0}))
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("run", *channel) for channel in channels])
    assert_allclose(own(read(tmp_path / "a.tdms"), "x"), [T, X])


def test_a_sheet_may_state_its_rate(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Sample rate (Hz)", 100), (), ("x", "u"), *zip(X, U, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_allclose(own(read(tmp_path / "a.xlsx"), "u"), [T, U])


def test_a_bracket_in_an_lvm_name_is_no_unit(tmp_path):
    (tmp_path / "a.lvm").write_text(
        "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\tOne\n"
        "***End_of_Header***\t\n\t\nChannels\t1\t\nY_Unit_Label\tN\t\nX0\t0\t\nDelta_X\t1\t\n"
        "***End_of_Header***\nX_Value\tTip (Filtered)\tComment\n0\t1\n1\t2\n"
    )
    assert read(tmp_path / "a.lvm").units == {"Tip (Filtered)": "N"}


def mdf(path, version="4.10"):
    with asammdf.MDF(version=version) as file:
        file.append([asammdf.Signal(X, T, name="x", unit="mm")])
        counts = np.arange(20, dtype=np.int16)
        file.append([asammdf.Signal(counts, T[::2], name="u", conversion={"a": 0.5, "b": 1.0})])
        return file.save(path)


def mseed(path, version=2):
    traces = pymseed.MS3TraceList()
    for code, first, count, rate in (("Z", 0, 20, 100), ("Z", 30, 10, 100), ("E", 0, 20, 50)):
        samples, start = list(range(first, first + count)), 1_600_000_000 * 10**9 + first * 10**7
        traces.add_data(f"FDSN:XX_RIG__H_N_{code}", samples, "i", rate, starttime=start)
    traces.to_file(path, max_record_length=512, format_version=version)
    return path


def outb(path):
    header = struct.pack("<hiiddffi", 2, 1, 40, 0.0, 0.01, 1e4, 5.0, 3) + b"rig"
    labels = b"".join(text.ljust(10) for text in (b"Time", b"Heave", b"(s)", b"(m)"))
    path.write_bytes(header + labels + (1e4 * X + 5).round().astype("<i2").tobytes())
    return path


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_groups_keep_their_rates(tmp_path, version):
    record = read(mdf(tmp_path / "a.mdf", version))
    assert_array_equal(own(record, "x"), [T, X])
    assert_array_equal(own(record, "u"), [T[::2], 1 + 0.5 * np.arange(20)])
    assert record.units == {"x": "mm"}


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_keeps_its_gaps_and_rates(tmp_path, version):
    record = read(mseed(tmp_path / "a", version))
    kept = np.r_[0:20, 30:40]
    assert_allclose(own(record, "HNZ"), [T[kept], kept], atol=1e-12)
    assert_allclose(own(record, "HNE"), [T[::2], np.arange(20)], atol=1e-12)


def test_openfast_binary_output(tmp_path):
    record = read(outb(tmp_path / "a.outb"))
    assert_allclose([record.time, record["Heave"]], [T, X], atol=1e-12)
    assert record.units == {"Heave": "m"}


@pytest.mark.parametrize("write", [mdf, mseed, outb])
def test_a_file_cut_short_is_refused(tmp_path, write):
    path = write(tmp_path / "a.outb")
    path.write_bytes(path.read_bytes()[: -path.stat().st_size // 4])
    with pytest.raises(InputError, match="cut short"):
        read(path)
