import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._library import library_of
from dtwin_jax._system.function import function_of

TEXT = """\
inputs = ["u"]
[equations]
x = "m*x'' + c*x' + k*x = u"
[parameters]
m = 2
c = 0.5
k = 1000
"""


def from_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "model.toml").write_bytes(text.encode(encoding))
    return dt.Model.from_file(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("'", "’") + "# µm\n", "cp1252"),
        (TEXT.replace("''", "″").replace("'", "′").replace("+ k", "− −k"), "utf-8"),
        (TEXT.replace('= "', "= “").replace('["', "[“").replace('"', "”"), "utf-8"),
        (TEXT.replace("0.5", ".5").replace("1000", "1000.").replace(" ", "\u00a0"), "utf-8"),
        (TEXT.replace("[equations]", "[Equations]").replace("1000", '"500*m"'), "utf-8"),
    ],
    ids=range(7),
)
def test_model_file_as_people_save_it(tmp_path, text, encoding):
    model = from_text(tmp_path, text, encoding)
    assert function_of(model)(0, [0.1, 2.0], [3.0]) == pytest.approx([2.0, -49.0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("k*x", "kk*x", "unknown name 'kk'"),
        (" = u", "", "exactly one '='"),
        ("m*x''", "m*x''^2", "not linear in the highest"),
        ("m = 2", "m = 0", "singular"),
        ("m = 2", "m = nan", "finite"),
        ("m = 2", "m = true", "must be a number"),
        ("0.5", "0,5", "decimals with a point"),
        ("m = 2", "m = 2\nu = 1", "declared twice"),
        ("m = 2", "m = 2\nt = 1", "cannot be a name"),
        ("m*x'' + c*x' + ", "", "No equation holds a derivative of x"),
        ("[parameters]", "[parameter]", "Did you mean 'parameters'"),
        ("k = 1000", 'k = 1000\ninputs = ["v"]', "above the first"),
        ("k = 1000", 'k = 1000\n[columns]\nacc = "y"', "unknown name 'y'"),
        ("k = 1000", "k = 1000\n" + "#" * 2**20, "1 MiB"),
    ],
    ids=lambda each: each[:20],
)
def test_bad_model_file_names_the_cause(tmp_path, old, new, cause):
    with pytest.raises(dt.InputError, match=cause):
        from_text(tmp_path, TEXT.replace(old, new))


def test_matrices_with_a_coupled_mass():
    mass, damping = np.array([[2, 0.3], [0.3, 1]]), np.array([[1, 0.2], [-0.4, 3]])
    stiffness, gain = np.array([[6e3, -2e3], [-2e3, 2e3]]), np.array([[0], [2.0]])
    model = dt.Model.from_matrices(mass, damping, stiffness, gain)
    x, v = np.array([0.1, -0.2]), np.array([1.0, 3.0])
    expected = np.linalg.solve(mass, gain @ [5.0] - damping @ v - stiffness @ x)
    assert function_of(model)(0, [x[0], v[0], x[1], v[1]], [5.0])[1::2] == pytest.approx(expected)
    assert (model.parameters["k1"], model.parameters["k1_2"]) == (4e3, 2e3)


def test_mass_may_depend_on_the_state():
    model = dt.Model.from_equations({"a": "cos(a)*b'' = 1", "b": "2*a'' + b'' = -b"})
    rates = function_of(model)(0, [0.5, 0, 3, 0])
    assert rates[[3, 1]] == pytest.approx([1 / np.cos(0.5), (-3 - 1 / np.cos(0.5)) / 2])


def test_function_becomes_equations():
    def rate(t, state, inputs):
        x, v, q = state
        spring = jnp.array([[3.0, 0.5]]) @ state[:2] + jnp.where(x > 0.1, 4 * x**3, 0.0)
        force = inputs[0] * jnp.sin(t) - spring[0] - jnp.clip(v, -1, 1) - jax.nn.relu(q)
        return jnp.stack([v, force, jnp.sum(state**2)])

    model = dt.Model.from_function(rate, ["x", "x'", "q"], ["u"])
    assert model.states == ("x", "x'", "q")
    for state in np.random.default_rng(0).normal(size=(5, 3)):
        expected = np.array(rate(0.4, jnp.asarray(state), [2.0]))
        assert function_of(model)(0.4, state, [2.0]) == pytest.approx(expected, rel=1e-5)


def test_function_that_is_no_equation_is_refused():
    with pytest.raises(dt.InputError, match="'floor'"):
        dt.Model.from_function(lambda t, z, u: jnp.floor(z), ["q"])
    with pytest.raises(dt.InputError, match="Python branches"):
        dt.Model.from_function(lambda t, z, u: z if z[0] > 0 else -z, ["q"])


@pytest.fixture
def pair():
    return dt.Model.from_matrices(np.eye(2), np.zeros((2, 2)), [[3, -1], [-1, 1]])


def test_libraries_add_without_duplicates(pair):
    cubic = dt.Library.polynomial(pair, 3)
    assert len(cubic) == 2 * 35
    assert len(cubic + dt.Library.polynomial(pair, 2)) == len(cubic)
    own = dt.Library.custom(pair, "-2*x1*x1", "(x1 - x2)^3", "(x2 - x1)^3").only("x2")
    assert len(cubic + own) == len(cubic) + 1


def test_paper_library_has_every_family(tmp_path):
    names = dt.Library.paper(from_text(tmp_path, TEXT)).names
    wanted = {"1", "x^3*x'^3", "sign(x')", "exp(-x)", "x'*exp(-x)", "abs(x)", "x*abs(x')", "u"}
    assert wanted | {"sin(x)", "cos(x')"} <= set(names)


def test_design_matrix_keeps_the_order_of_names(tmp_path):
    library = dt.Library.custom(from_text(tmp_path, TEXT), "x^2", "sin(k*x)", "x'^2", "1")
    x, v = np.array([0.1, 0.2]), np.array([3.0, -4.0])
    expected = np.column_stack([x**2, np.sin(1000 * x), v**2, [1, 1]])
    assert library.design_matrix({"x": x, "x'": v}) == pytest.approx(expected)


def test_link_reaction_follows_the_scale_of_each_equation():
    model = dt.Model.from_equations({"a": "a'' + 8*a + 4*(a - b) = 0", "b": "b'' + (b - a) = 0"})
    links = [term for term in dt.Library.elements(model)._terms if len(term.loads) == 2]
    assert {term.loads for term in links} == {(("a", 1.0), ("b", -0.25))}


def test_only_the_pairs_in_the_default_library_depend_on_the_size():
    def names(count):
        stiffness = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
        model = dt.Model.from_matrices(np.eye(count), 0 * stiffness, stiffness, np.eye(count, 1))
        return dt.Library.default(model).names

    five, six = names(5), names(6)
    assert {"u^2", "sin(x3)", "x2 - x3"} <= set(five) & set(six)
    assert "x1 - x5" in five
    assert "x1 - x3" not in six


def test_library_size_is_limited(pair):
    with pytest.raises(dt.InputError, match="limit is 5,000"):
        dt.Library.polynomial(pair, 40)


def test_library_from_the_model_file(tmp_path):
    tables = """[library]
families = ["polynomial"]
degree = 1
terms = {x = ["tanh(x'/w)"]}
force = ["x"]
forbid = ["1"]
negative = ["-x'"]
[unknowns]
w = [0.01, 1]
"""
    terms = library_of(from_text(tmp_path, TEXT + tables))._terms
    found = {term.name: (term.forced, term.sign) for term in terms}
    assert found == {"x": (True, 0), "x'": (False, 1), "tanh(x'/w)": (False, 0)}
