"""The arithmetic of contrasts, and what a faulty one is told."""

import re

import pytest

from nipype_dmopt import InputError
from nipype_dmopt.model.expression import parse_expression

NAMES = ["a", "b", "a+b", "X", "-x", "2", "1e", "go-left", "go", ""]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("  a*3/4 + a  - -b , X", [{"a": 1.75, "b": 1}, {"X": 1}]),
        ("-+-a; - - -b", [{"a": 1}, {"b": -1}]),
        ("-x - -x*3", [{"-x": -2}]),
        ("3*4*a/-8 - (3/4)*b", [{"a": -1.5, "b": -0.75}]),
        ("3*(a - X)/(8)", [{"a": 0.375, "X": -0.375}]),
        ("-2*3; a*-2; 2*2", [{"2": -3}, {"a": -2}, {"2": 2}]),
        ("1e-3*a + 1e", [{"a": 0.001, "1e": 1}]),
        ('-"a+b"*3-`a`+"b"', [{"a+b": -3, "a": -1, "b": 1}]),
        ("go-left-go", [{"go-left": 1, "go": -1}]),
        ("(" * 50 + "a" + ")" * 50 + ";" + "(" * 50 + "b" + ")" * 50, [{"a": 1}, {"b": 1}]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_weights_follow_the_usual_arithmetic(text, rows):
    assert parse_expression(text, NAMES) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a - b)", "unexpected ')' at character 6"),
        ("a; 3", "a number stands where a condition should. The names are 'a', 'b'"),
        ("a/b", "other than zero"),
        ("a*X", "not by each other"),
        ("(a - b", "bracket is not closed"),
        ("a - 'b", "quote is not closed"),
        ("a - 'c'", "no run has 'c'. The names are 'a', 'b'"),
        ("a - 3 go up + b", "no run has '3 go up'"),
        ("a - aX", "no run has 'aX'"),
        ("a -", "name is missing"),
        ("1e200*1e200*a", "weight is too large"),
        ("a+b", "'a+b' is both a condition and a sum"),
        ("a+b", 'as in "a+b" or "a"'),
    ],
)
def test_a_refusal_quotes_the_contrast_and_names_the_cause(text, cause):
    start = re.escape(f"Contrast {text!r}: ")
    with pytest.raises(InputError, match=f"^{start}.*{re.escape(cause)}"):
        parse_expression(text, NAMES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(" * 51 + "a" + ")" * 51, "51 levels of nesting"),
        ("a;" + "(" * 51 + "a" + ")" * 51, "51 levels of nesting"),
        ("a" * 20_001, "20,001 characters"),
    ],
    ids=["first row", "later row", "length"],
)
def test_depth_and_length_are_limited(text, cause):
    with pytest.raises(InputError, match=f"^A contrast: {cause}"):
        parse_expression(text, NAMES)
