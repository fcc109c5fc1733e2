"""Models from matrices and from fields, before any record is fitted."""

import numpy as np
import pytest
import scipy.io
from scipy import linalg, optimize, sparse

import dtwin_jax as dt
from dtwin_jax._formulations.spectral.modes import Modes
from dtwin_jax._formulations.spectral.task import linear_structure
from dtwin_jax._model import tables_of
from dtwin_jax._structure import lowest_modes, reduced
from experiments.structures.cases import girder

DRIFTS = np.eye(4) - np.eye(4, k=-1)
SPRINGS = [100 * np.outer(row, row) for row in DRIFTS]
MATRICES = {
    "M": 2 * np.eye(4),
    "K": sum(SPRINGS),
    "low": SPRINGS[0] + SPRINGS[1],
    "high": SPRINGS[3],
}
TABLES = """
[structure]
mass = "{M}"
stiffness = "{K}"
[structure.parts]
low = "{low}"
high = "{high}"
[columns]
a = "x4''"
"""
PINNED = ["w(0) = 0", "w_xx(0) = 0", "w(1) = 0", "w_xx(1) = 0"]


def model_file(folder, kind="mtx", tables=TABLES, **changed):
    matrices = {name: sparse.csc_array(m) for name, m in (MATRICES | changed).items()}
    names = {name: f"{name}.{kind}" for name in matrices}
    if kind == "mat":
        scipy.io.savemat(folder / "all.mat", matrices)
        names = {name: f"all.mat:{name}" for name in matrices}
    for name, matrix in matrices.items() if kind != "mat" else ():
        (scipy.io.mmwrite if kind == "mtx" else sparse.save_npz)(folder / names[name], matrix)
    (folder / "model.toml").write_text(tables.format(**names))
    return folder / "model.toml"


def field(equation, boundary, parameters=None, **tables):
    domain = {"x": [0, 1], "boundary": boundary, "regions": tables.pop("regions", 1)}
    return dt.Model(
        {"fields": {"w": equation}, "domain": domain, "parameters": parameters, **tables}
    )


def squares(model):
    return lowest_modes(linear_structure(model))[0]


@pytest.mark.parametrize("kind", ["mtx", "npz", "mat"])
def test_each_format_gives_the_structure_and_is_not_needed_again(kind, tmp_path):
    model = dt.Model.from_file(model_file(tmp_path, kind))
    for path in tmp_path.iterdir():
        path.unlink()
    again = dt.Model(tables_of(model))
    assert squares(again) == pytest.approx(linalg.eigvalsh(MATRICES["K"], MATRICES["M"]))
    assert [part.name for part in linear_structure(again).parts] == ["low", "high", "rest"]
    assert dict(again.parameters) == {"low": 1.0, "high": 1.0}


def test_matlab_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    stiffness = sparse.csc_array(MATRICES["K"])
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["M"] = MATRICES["M"]
        file.create_group("K").attrs["MATLAB_sparse"] = 4
        file["K/data"], file["K/ir"], file["K/jc"] = (
            stiffness.data,
            stiffness.indices,
            stiffness.indptr,
        )
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    path = model_file(tmp_path, tables='[structure]\nmass = "new.mat:M"\nstiffness = "new.mat:K"')
    assert squares(dt.Model.from_file(path)) == pytest.approx(linalg.eigvalsh(MATRICES["K"]) / 2)


def test_a_value_under_parameters_scales_its_part(tmp_path):
    model = dt.Model.from_file(model_file(tmp_path, tables=TABLES + "[parameters]\nhigh = 0.5"))
    assert squares(model) == pytest.approx(linalg.eigvalsh(MATRICES["K"] - SPRINGS[3] / 2) / 2)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"K": MATRICES["K"] + 5 * np.eye(4, k=1)}, "stiffness matrix is not symmetric"),
        ({"K": np.tril(MATRICES["K"])}, "one triangle only"),
        ({"K": sum(SPRINGS[1:]), "low": SPRINGS[1]}, "not positive definite.*supports"),
        ({"M": np.diag([1.0, -1, 1, 1])}, "mass matrix is not positive"),
        ({"M": np.eye(5)}, "mass matrix is 5×5.*4 rows"),
        ({"M": np.diag([1, np.nan, 1, 1])}, "NaN"),
        ({"high": SPRINGS[1]}, r"exceed the stiffness.*low, high"),
        ({"high": -SPRINGS[3]}, "part high is zero, or not positive"),
        ({"tables": TABLES.replace("x4", "x5")}, "x5'' is outside.*x1 to x4"),
        ({"tables": TABLES.replace("{M}", "lost.mtx")}, "no file.*lost.mtx"),
        ({"tables": TABLES.replace("{M}", "model.toml")}, "Matrix Market, NPZ or MAT"),
        ({"tables": TABLES.replace("mass =", "mas =")}, "Did you mean 'mass'"),
        ({"tables": 'inputs = ["u"]' + TABLES}, "where the input u acts"),
        ({"tables": TABLES + '[equations]\nx = "x\' = -x"'}, "only one of"),
    ],
)
def test_bad_matrices_are_named(changed, message, tmp_path):
    with pytest.raises(dt.InputError, match=message):
        dt.Model.from_file(model_file(tmp_path, **changed))


def test_files_are_data_only(tmp_path):
    path = model_file(tmp_path, "npz")
    np.savez(tmp_path / "M.npz", M=np.array([{"not": "numbers"}]))
    with pytest.raises(dt.InputError, match="cannot read a matrix"):
        dt.Model.from_file(path)
    (tmp_path / "M.npz").write_bytes(b"PK cut short")
    with pytest.raises(dt.InputError, match="cannot read a matrix"):
        dt.Model.from_file(path)
    # The tables that a twin stores hold matrices, and cannot make it open a file.
    with pytest.raises(dt.InputError, match="stiffness matrix"):
        dt.Model(
            {"structure": {"mass": str(tmp_path / "K.npz"), "stiffness": str(tmp_path / "K.npz")}}
        )


def root(function, low, high):
    return optimize.brentq(function, low, high)


@pytest.mark.parametrize(
    ("equation", "boundary", "first"),
    [
        ("w_tt + w_xxxx = 0", PINNED, np.pi**4),
        ("w_tt + w_xxxx - 50*w_xx + 7*w = 0", PINNED, np.pi**4 + 50 * np.pi**2 + 7),
        (
            "w_tt + w_xxxx = 0",
            ["w(0) = 0", "w_x(0) = 0", "w_xx(1) = 0", "w_xxx(1) = 0"],
            1.8751041**4,
        ),
        ("w_tt + w_xxxx = 0", [*PINNED, "w(0.5) = 0"], 16 * np.pi**4),
        (
            "w_tt + w_xxxx = 0",
            ["w(0) = 0", "w_x(0) = 0", "w_xx(1) = 0", "w_xxx(1) = w_tt(1)"],
            root(
                lambda b: (
                    1
                    + np.cos(b) * np.cosh(b)
                    + b * (np.cos(b) * np.sinh(b) - np.sin(b) * np.cosh(b))
                ),
                1,
                1.5,
            )
            ** 4,
        ),
        (
            "w_tt + w_xxxx = 0",
            ["w(0) = 0", "w_xx(0) = 1e6*w_x(0)", "w(1) = 0", "w_xx(1) = -1e6*w_x(1)"],
            4.7300407**4,
        ),
        ("4*w_xx = w_tt", ["w(0) = 0", "w_x(1) = 0"], np.pi**2),
        (
            "w_t = w_xx",
            ["w_x(0) = 3*w(0)", "w(1) = 0"],
            root(lambda b: np.tan(b) + b / 3, 2, 3) ** 2,
        ),
        (
            "w_tt + 6*w*delta(x - 0.5) = w_xx",
            ["w(0) = 0", "w(1) = 0"],
            root(lambda b: np.tan(b / 2) + b / 3, 3.3, 6) ** 2,
        ),
    ],
)
def test_fields_have_their_textbook_eigenvalues(equation, boundary, first):
    assert squares(field(equation, boundary))[0] == pytest.approx(first, rel=2e-5)


def test_the_mesh_resolves_every_mode_that_a_band_may_hold():
    frequencies = np.sqrt(squares(field("w_tt + w_xxxx = 0", PINNED, regions=7))[:24])
    assert frequencies == pytest.approx((np.pi * np.arange(1, 25)) ** 2, rel=2e-4)


@pytest.mark.parametrize(
    ("equation", "boundary", "sensor", "static"),
    [
        ("w_tt + w_xxxx = u*delta(x - 0.5)", PINNED, "w(0.5)", 1 / 48),
        ("w_tt + w_xxxx = u", PINNED, "w_xx(0.5)", -1 / 8),
        ("w_t = 2*w_xx", ["-2*w_x(0) = u", "w(1) = 20"], "w(0.3)", 0.35),
        ("w_t = w_xx", ["w(0) = 3*u", "w(1) = 0"], "w(0.25)", 2.25),
    ],
)
def test_loads_and_sensors_give_the_static_response(equation, boundary, sensor, static):
    structure = linear_structure(field(equation, boundary, inputs=["u"]))
    small, row = (
        reduced(structure, 4),
        structure.points.point(structure.points.pattern.match(sensor)).row,
    )
    assert row @ small.basis @ np.linalg.solve(small.stiffness, small.forces) == pytest.approx(
        [static], rel=1e-3
    )


def test_a_field_offers_regions_supports_and_new_terms():
    boundary = ["w(0) = 0", "w_xx(0) = 0", "w_xx(1) = 0", "E*I*w_xxx(1) = ks*w(1)"]
    model = field(
        "rho*w_tt + E*I*w_xxxx = 0", boundary, {"rho": 1, "E": 2, "I": 3, "ks": 50}, regions=2
    )
    names = [part.name for part in linear_structure(model).parts]
    assert names[:7] == ["rho[1]", "rho[2]", "E[1]", "E[2]", "ks", "foundation", "tension"]


@pytest.mark.parametrize(
    ("equation", "boundary", "tables", "message"),
    [
        (
            "w_tt + w_xxxx = 0",
            PINNED[:3],
            {},
            r"x = 1 needs one boundary condition on w_x\(1\) or w_xx\(1\)",
        ),
        ("w_tt + w_xxxx = 0", [*PINNED, "w_x(0) = 0"], {}, "and has 2"),
        (
            "w_tt + w_xxxx = 0",
            PINNED,
            {"columns": {"a": "w_tt(1.2)"}},
            r"w_tt\(1.2\) is outside the domain",
        ),
        ("w_tt + w_xxxx + w^3 = 0", PINNED, {}, "not linear"),
        ("w_tt + w_xxxx + w_x = 0", PINNED, {}, "holds w_x"),
        ("w_tt + w_xx = 0", ["w(0) = 0", "w(1) = 0"], {}, "no stable state of rest"),
        ("w_tt = w_xx", ["w_x(0) = 0", "w_x(1) = 0"], {}, "hold it somewhere"),
        ("w_tt = c*w_xx", ["w(0) = 0", "w(1) = 0"], {}, "unknown name 'c'"),
        ("w_tt = w_xx", ["w(0) = w(1)"], {}, "at one position"),
        ("w_tt = w_xx", ["w(0) = 0", "w(1) = 0"], {"inputs": ["u"]}, "u acts nowhere"),
    ],
)
def test_bad_fields_are_named(equation, boundary, tables, message):
    with pytest.raises(dt.InputError, match=message):
        field(equation, boundary, **tables)


def test_the_reduced_beam_bends_at_a_weak_spot():
    case = girder(False)
    small, growth = reduced(linear_structure(case.model), 8), -0.5 * np.eye(20)[6]
    modes = Modes.of(small, growth, np.eye(len(small.mass), 8))
    assert len(small.mass) < 199
    assert np.sqrt(modes.squares) == pytest.approx(case.modes(1 + growth).natural[:8], rel=1e-4)


def test_slopes_of_modes_match_differences():
    model = field("rho*w_tt + EI*w_xxxx = 0", PINNED, {"rho": 2, "EI": 3}, regions=3)
    small = reduced(linear_structure(model), 4)
    rng, size = np.random.default_rng(0), len(small.part_forces)
    growth, step, rows = rng.normal(0, 0.1, size), rng.normal(0, 1e-5, size), small.basis[[40, 100]]
    modes = Modes.of(small, growth, np.eye(len(small.mass), 4))
    below, above = (Modes.of(small, growth + side * step / 2, modes.shapes) for side in (-1, 1))
    by_square, by_shape = modes.slopes(rows)
    assert step @ by_square == pytest.approx(np.log(above.squares / below.squares), rel=1e-3)
    assert np.tensordot(step, by_shape, 1) == pytest.approx(
        rows @ (above.shapes - below.shapes), abs=1e-8
    )


def test_equations_divided_by_their_masses_and_without_names():
    equations = {"x": "x'' + 30*x + 10*(x - y) = 0", "y": "y'' + 40*(y - x) = 0"}
    structure = linear_structure(dt.Model.from_equations(equations))
    assert {part.name: part.nominal for part in structure.parts} == {
        "spring ground–x": 30,
        "spring x–y": 10,
    }
    assert lowest_modes(structure)[0] == pytest.approx([20, 60])
