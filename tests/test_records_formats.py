"""Binary formats, frames and arrays."""

import sys

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import pyuff
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

from dtwin_jax._errors import InputError
from dtwin_jax._records import read

T = np.arange(40) / 100
X, U = np.random.default_rng(0).normal(size=(2, 40)).round(4)
DATA = {"t": T, "x": X, "u": U}


def hdf5(path):
    with h5py.File(path, "w") as file:
        for name, values in DATA.items():
            file[f"run/{name}"] = values
        file["run/x"].attrs["units"] = "mm"
        file["gain"] = 2.5


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["t"], file["x"], file["#refs#/a"], file["gain"] = T[None], X[None], U[None], [[2.5]]
        file.create_dataset("u", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file["label"] = np.full((40, 1), 65, np.uint16)
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tdms(path):
    about = {"wf_increment": 0.01, "unit_string": "mm"}
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject("run", n, DATA[n], about) for n in "xu"])


def uff(path):
    common = {"type": 58, "binary": 0, "func_type": 1, "abscissa_spacing": 1, "x": T}
    common |= {"rsp_node": 1, "rsp_dir": 1, "ref_node": 1, "ref_dir": 1}
    common |= {"ordinate_axis_units_lab": "mm", "orddenom_spec_data_type": 0}
    common |= {"abscissa_spec_data_type": 17, "ordinate_spec_data_type": 8}
    pyuff.UFF(str(path)).write_sets([common | {"id1": n, "data": DATA[n]} for n in "xu"], "add")


def lvm(path, columns="One"):
    gap = "\t\t" if columns == "Multi" else "\t"
    names = "X_Value\tx\tX_Value\tu" if columns == "Multi" else "X_Value\tx\tu"
    row = {"One": "{0}\t{1}\t{2}\n", "No": "\t{1}\t{2}\n", "Multi": "{0}\t{1}\t{0}\t{2}\n"}[columns]
    text = (
        f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\nX_Columns\t{columns}\n"
        f"***End_of_Header***\t\n\t\nChannels\t2{gap}{gap}\nY_Unit_Label\tmm{gap}N{gap}\n"
        f"X0\t0{gap}0{gap}\nDelta_X\t0.01{gap}0.01{gap}\n***End_of_Header***\n{names}\tComment\n"
    ) + "".join(row.format(*cells) for cells in zip(T, X, U, strict=True))
    path.write_text(text.replace(".", ","))


def excel(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["pump", 4]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame(DATA).to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)


WRITERS = {
    "a.xlsx": excel,
    "a.mat": lambda path: savemat(path, {"run": DATA, "gain": 2.5, "label": "pump"}),
    "v4.mat": lambda path: savemat(path, DATA, format="4"),
    "v73.mat": mat73,
    "a.npz": lambda path: np.savez(path, **DATA, gain=2.5, taps=[1, 2]),
    "a.npy": lambda path: np.save(path, pd.DataFrame(DATA).to_records(index=False)),
    "a.h5": hdf5,
    "a.parquet": lambda path: pd.DataFrame(DATA).set_index("t").to_parquet(path),
    "a.tdms": tdms,
    "a.uff": uff,
    "a.lvm": lvm,
    "no.lvm": lambda path: lvm(path, "No"),
    "multi.lvm": lambda path: lvm(path, "Multi"),
}


def written(folder, name):
    WRITERS[name](folder / name)
    return folder / name


def assert_is_data(record):
    assert sorted(record.channels) == ["u", "x"]
    assert_allclose(record.time, T, atol=1e-15)
    assert_array_equal([record["x"], record["u"]], [X, U])


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_told_by_its_content(tmp_path, name):
    path = written(tmp_path, name)
    record = read(path if name == "v4.mat" else path.rename(tmp_path / "misnamed.csv"))
    assert_is_data(record)
    if name in ("a.mat", "v73.mat", "a.npz", "a.h5"):
        assert record.constants == {"gain": 2.5}
    if name.endswith(("h5", "tdms", "uff", "lvm")):
        assert record.units["x"] == "mm"


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes()[:-101])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "openpyxl", "excel"),
        ("v73.mat", "h5py", "hdf5"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("a.uff", "pyuff", "uff"),
        ("a.tdms", "nptdms", "labview"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    path = written(tmp_path, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"dtwin-jax\[{extra}\]"):
        read(path)


def test_a_mat_file_that_crashes_its_parser_is_refused(tmp_path):
    savemat(tmp_path / "a.mat", {"x": X})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[-X.nbytes - 8] = 0  # the type of the values, which SciPy looks up unchecked
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.mat")


def test_wav_is_in_fractions_of_full_scale(tmp_path):
    wavfile.write(tmp_path / "a.wav", 8, np.array([[0, 192], [128, 64], [64, 128]], np.uint8))
    record = read(tmp_path / "a.wav", names=["x", "u"])
    assert_array_equal([record.time, record["x"]], [[0, 0.125, 0.25], [-1, 0, -0.5]])


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    np.savez(tmp_path / "a.npz", x=np.array([Trap(), Trap()]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_several_runs_need_a_choice(tmp_path):
    savemat(tmp_path / "a.mat", {"old": {"t": T, "x": U}, "new": DATA})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for sheet, data in (("old", {"t": T, "x": U}), ("new", DATA)):
            pd.DataFrame(data).to_excel(book, sheet_name=sheet)
    for name in ("a.mat", "a.xlsx"):
        with pytest.raises(InputError, match=r"old.*new.*group="):
            read(tmp_path / name)
        assert_is_data(read(tmp_path / name, group="new"))


def test_a_huge_array_is_refused_before_it_is_loaded(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**12,), float, chunks=(1000,))
    with pytest.raises(InputError, match="500,000,000 values"):
        read(tmp_path / "a.h5")


def test_frames_and_arrays(tmp_path):
    frame, matrix = pd.DataFrame(DATA), np.column_stack([T, X, U])
    dates = pd.date_range("2025-01-31", periods=40, freq="10ms")
    dated = frame.drop(columns="t").set_index(dates)
    dated.to_excel(tmp_path / "a.xlsx")
    for source in (
        DATA,
        frame,
        frame.astype(str).assign(state="on"),
        frame.convert_dtypes(),
        frame.set_index("t"),
        dated.tz_localize("UTC"),
        dated.set_index(dates - dates[0]),
        tmp_path / "a.xlsx",
    ):
        assert_is_data(read(source))
    for source in (matrix, matrix.T, matrix.tolist(), pd.DataFrame(matrix)):
        assert_is_data(read(source, names=["t", "x", "u"]))
    assert read({"Time/s": T, "v [m/s]": X}).units == {"v": "m/s"}
    with pytest.raises(InputError, match=r"t \(40\), x \(39\)"):
        read({"t": T, "x": X[1:]})


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    written(tmp_path, "a.npz")
    with pytest.raises(InputError, match=r"Did you mean 'a\.npz'"):
        read(tmp_path / "a.npy")


def test_the_published_measurements_open(data_folder):
    emps = read(data_folder / "DATA_EMPS.mat")
    assert (len(emps), emps.constants["gtau"]) == (24841, pytest.approx(35.15065))
    assert emps.time[-1] == pytest.approx(24.84, abs=1e-4)
    silverbox = read(data_folder / "SNLS80mV.mat")
    assert (silverbox.time, len(silverbox["V1"]), len(silverbox["V2"])) == (None, 2**17, 2**17)
    pendulum = data_folder / "SinglePendulumDataForParameterEstimation.mat"
    with pytest.raises(InputError, match=r"Y_vad/2 \(2×9166\)"):
        read(pendulum)
    swing = read(pendulum, group=["Time_vad/2", "Y_vad/2"], names=["t", "x", "x'"])
    assert (len(swing), swing["x"].mean()) == (9166, pytest.approx(np.pi, abs=0.05))
