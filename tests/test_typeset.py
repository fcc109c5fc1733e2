import re
from xml.etree import ElementTree

import pytest

from dtwin_jax._report.typeset import typeset

FORMS = {"msup": "[{} ^ {}]", "mfrac": "[{} / {}]", "msub": "{}_{}", "msqrt": "√[{}]"}


def spoken(element):
    parts = [spoken(child) for child in element]
    if element.tag in FORMS:
        return FORMS[element.tag].format(*parts)
    return " " if element.tag == "mspace" else (element.text or "") + "".join(parts)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("m*x'' + k_2*(x1 - x2') = -u", "m x′′+k_2 (x_1−x_2′)=−u"),
        ("a*b/c^2/d - a^-b^c = 0", "a [[b / [c ^ 2]] / d]−[a ^ −[b ^ c]]=0"),
        ("x''' = 1.5e+05*x**3*2^x*-3", "x′′′=(1.5×[10 ^ 5]) [x ^ 3]·[2 ^ x]·−3"),
        ("ẋ = abs(x)·max(x − 1, 0)² / sqrt(x)", "x′=|x| [[max(x−1,0) ^ (2)] / √[x]]"),
    ],
)
def test_the_structure_is_that_of_the_text(text, expected):
    tree = ElementTree.fromstring(f"<p>{str(typeset(text)).replace('<wbr>', '')}</p>")
    assert spoken(tree) == expected


def test_a_long_equation_can_break_between_summands_only():
    assert len(re.findall("<wbr>", typeset("a + b*(c - d) = -e - f*-g"))) == 3
