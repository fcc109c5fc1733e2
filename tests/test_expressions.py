import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtwin_jax as dt
from dtwin_jax._model import physics_of
from dtwin_jax._terms import evaluate, parse, show

POINT = {"x": 0.7, "x'": -1.3, "E": 2.0, "lambda": 3.0, "I": 5.0}


def value(text):
    return float(evaluate(parse(text, POINT, "The test"), POINT))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("x**-1", 1 / 0.7),
        ("1/2*x", 0.35),
        ("E*I - lambda", 7),
        ("max(x, x', 0.1) + min(x, 0)", 0.7),
        ("x'*abs(x') + sign(x')", -2.69),
        ("sqrt(x)*exp(-x)*log(E)", math.sqrt(0.7) * math.exp(-0.7) * math.log(2)),
        ("sin(pi/2) + cos(0) + tanh(x)", 2 + math.tanh(0.7)),
        ("−2·x′ × x³", 2.6 * 0.343),
        ("ẋ + .5e1", 3.7),
        ("x'^1.5", 0),
    ],
)
def test_reads_as_on_paper(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "operator is missing"),
        ("x +", "ends where"),
        ("(x", "closing bracket"),
        ("0,5*x", "decimals with a point"),
        ("lamda", "Did you mean 'lambda'"),
        ("erf(x)", "unknown function"),
        ("sin(x, x)", "one argument"),
        ("x/0", "divides by zero"),
        ("sqrt(-1)", "not real"),
        ("__import__('os')", "unknown"),
        ("9^9^9^9", "exponent"),
        ("(x^60)^60", "exponent"),
        ("exp(exp(exp(exp(9))))", "too large"),
        ("1e999", "too large"),
        ("((((((2/3)^64)^64)^64)^64)^64)^64", "too small"),
        ("exp(999999999*log(3*x))", "too large"),
        ("x+" * 4000 + "x", "1,000 summands"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("x+" * 30000 + "x", "characters"),
    ],
    ids=lambda each: each[:20],
)
def test_refuses_by_cause(text, cause):
    with pytest.raises(dt.InputError, match=cause):
        value(text)


def model(force, **tables):
    parameters = {"a": 9, "b": 16, "n": 1000}
    return dt.Model({"equations": {"x": f"x'' + {force} = 0"}, "parameters": parameters, **tables})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a^a^a*x", "too large"),
        ("x^n", "limit of 64"),
        ("(x^b)^b", "limit of 64"),
        ("((((((a/b)^b)^b)^b)^b)^b)^b*x", "too small"),
        ("exp(a^9*log(a))*x", "too large"),
        ("max(1, log(min(a - 9, sin(sign(x)))))", "not real"),
    ],
)
def test_parameters_do_not_carry_an_expression_past_the_limits(text, cause):
    for build in (
        lambda: model(text),
        lambda: model("x", columns={"sensor": text}),
        lambda: dt.Library.custom(model("x"), text),
    ):
        with pytest.raises(dt.InputError, match=cause):
            build()


def test_too_many_terms_are_refused_before_any_is_parsed(duffing):
    nominal = model("x", library={"terms": [f"unparsable {k}" for k in range(5001)]})
    with pytest.raises(dt.InputError, match="the limit is 5,000"):
        dt.update(nominal, duffing.records)


def hostile(children):
    forms = ["({})^({})", "({})/({})", "({})*({})", "{} - {}", "max({}, {})", "exp({}*log({}))"]
    forms += ["sqrt({})", "abs({})", "sign({})", "sin({})", "tanh({})", "log({})"]
    return st.builds(str.format, st.sampled_from(forms), children, children)


ATOMS = ["x", "x'", "x''", "a", "b", "n", "0", "-1", "2/3", "64", "1e300", "99999999999"]


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(ATOMS), hostile, max_leaves=10))
def test_any_equation_is_refused_or_can_be_evaluated(text):
    try:
        (force,) = physics_of(model(text)).forces
    except dt.InputError:
        return
    assert evaluate(force, POINT).dtype == float


leaves = st.sampled_from([("x", 0.7), ("x'", -1.3), ("2", 2.0), ("0.3", 0.3), ("1e-3", 1e-3)])


def grown(children):
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply}
    unary = {"abs": abs, "sin": np.sin, "cos": np.cos, "tanh": np.tanh, "-": np.negative}
    return st.one_of(
        st.tuples(children, st.sampled_from(list(binary)), children).map(
            lambda p: (f"({p[0][0]} {p[1]} {p[2][0]})", binary[p[1]](p[0][1], p[2][1]))
        ),
        st.tuples(st.sampled_from(list(unary)), children).map(
            lambda p: (f"({p[0]}({p[1][0]}))", unary[p[0]](p[1][1]))
        ),
        st.tuples(children, children).map(
            lambda p: (f"max({p[0][0]}, {p[1][0]})", max(p[0][1], p[1][1]))
        ),
        children.map(lambda p: (f"({p[0]}^2)", p[1] ** 2)),
    )


@given(st.recursive(leaves, grown, max_leaves=8))
def test_value_survives_parsing_and_printing(pair):
    text, expected = pair
    assert value(text) == pytest.approx(expected, abs=1e-9)
    assert value(show(parse(text, POINT, ""))) == pytest.approx(expected, abs=1e-9)


@given(st.lists(st.sampled_from([*"x'()+-*/^.,e019 |_[\"", "abs", "exp", "max", "sqrt", "²"])))
def test_any_text_parses_or_is_refused(pieces):
    try:
        expression = parse("".join(pieces), POINT, "The test")
    except dt.InputError as error:
        assert str(error).startswith("The test")
    else:
        assert {variable.name for variable in expression.free_symbols} <= set(POINT)
