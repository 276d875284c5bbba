"""Contrasts' labels, checks and weights, in cases that are worked out by hand."""

import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt import InputError
from nipype_dmopt.model.contrasts import (
    Contrast,
    blind_spots,
    check_contrasts,
    check_labels,
    contrast_weights,
    distinct_labels,
    every_row,
    label_of,
    parse_contrast,
    resolve,
    row_weights,
    term_weights,
)
from nipype_dmopt.model.design import DesignMatrix

NAMES = ["a", "b", "go left", "x=1"]


def of_rows(*rows, name="d", run_weights=None):
    return Contrast(name, rows, run_weights=run_weights)


@pytest.fixture
def design():
    """On the kept volumes, c is a mixture of a and b. `mean` is an alias."""
    matrix = np.random.default_rng(0).normal(size=(11, 4))
    kept = np.arange(11) != 3
    matrix[kept, 2] = matrix[kept, :2] @ [2.0, -0.5]
    aliases = {"mean": {"a": 0.25, "e": 0.75}}
    return DesignMatrix(matrix, ("a", "b", "c", "e"), kept, 4, aliases)


def test_a_label_is_the_name_in_camel_case_of_ascii_letters_and_digits():
    labels = {
        "go left_2nd tRY": "goLeft2ndTRY",
        "Größe été": "GrosseEte",
        "a 顔": "au9854",
        "+ -": "u2bu20u2d",
        "x" * 101: "x" * 100,
    }
    assert {name: label_of(name) for name in labels} == labels
    assert of_rows(name="go left").label == "goLeft"
    assert Contrast("CS+", (), own_label="CSPlus").label == "CSPlus"


def test_names_that_would_share_a_file_get_their_signs_in_words_or_a_checksum():
    checksum = zlib.crc32(b"'GO'")
    labels = {
        "CS+": "CSPlus",
        "cs-": "csMinus",
        "a>b": "aGtB",
        "a<b": "aLtB",
        "c-d": "cD",
        "go": "go",
        "GO": f"GOx{checksum:08x}",
    }
    assert distinct_labels(list(labels)) == labels


def test_labels_must_be_there_and_differ_in_more_than_case():
    check_labels(["go left", "go right"], "groups")
    with pytest.raises(InputError, match="groups 'go left' and 'GO-LEFT' .* 'GOLEFT'"):
        check_labels(["go left", "stop", "GO-LEFT"], "groups")
    with pytest.raises(InputError, match="groups has an empty name"):
        check_labels(["go", ""], "groups")


@pytest.mark.parametrize(
    ("text", "contrast"),
    [
        (" x=1 ", Contrast("x=1", ({"x=1": 1},), "t")),
        (" a-b", Contrast("a-b", ({"a": 1, "b": -1},), "t")),
        ("d = 2*x=1", Contrast("d", ({"x=1": 2},), "t")),
        ("any=a;go left", Contrast("any", ({"a": 1}, {"go left": 1}), "F")),
    ],
)
def test_a_contrast_is_named_by_what_precedes_its_first_equals_sign(text, contrast):
    assert parse_contrast(text, NAMES) == contrast


def test_terms_have_a_weight_and_independent_rows_add_something():
    contrast = of_rows({"a": 1, "b": -1, "e": 0}, {"b": 2, "c": -2}, {"a": 3, "c": -3}, {"c": 0.5})
    assert contrast.terms == {"a", "b", "c"}
    assert contrast.independent_rows() == [0, 1, 3]
    assert every_row([contrast, of_rows({"e": 7})]) == [*contrast.rows, {"e": 7}]


def test_weights_just_at_the_limits_are_accepted():
    small = of_rows({"a": -1e-12, "b": 1e-20}, name="small", run_weights=(0, -1e12, 1e-20))
    large = of_rows({"a": 1e12}, {"a": 0, "b": -0.3}, name="large")
    check_contrasts([small, large], NAMES, runs=3)


@pytest.mark.parametrize(
    ("contrast", "cause"),
    [
        (of_rows({"q": 1, "a": 1}, {"r": 1}), "no run has 'q', 'r'. The names are 'a', 'b'"),
        (of_rows({"a": 1}, {"b": np.nan}), "must be finite"),
        (of_rows({"a": 1}, run_weights=(1, np.inf, 1)), "must be finite"),
        (of_rows({"a": 1}, {"b": 0}), "are all zero"),
        (of_rows(), "are all zero"),
        (of_rows({"a": 1}, {"b": 9e-13}), "between 1e-12 and 1e+12"),
        (of_rows({"a": 1}, {"a": 1, "b": -2e12}), "too large or too small"),
        (of_rows({"a": 1}, run_weights=(1, -2e12, 1)), "too large or too small"),
        (of_rows({"a": 1}, run_weights=(1, -1)), "each of the 3 runs"),
        (of_rows({"a": 1}, run_weights=(0, 0, 0)), "it has [0, 0, 0]"),
        (of_rows(*[{"a": 1}] * 1001), "1,001 rows"),
    ],
)
def test_a_faulty_contrast_is_refused_by_its_name(contrast, cause):
    with pytest.raises(InputError, match=f"^Contrast 'd':.*{re.escape(cause)}"):
        check_contrasts([of_rows({"a": 1}, name="sound"), contrast], NAMES, runs=3)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["c", ""], "^A contrast has an empty name"),
        (["c", "d", "d"], "^2 contrasts are named 'd'"),
        (["d"] * 2001, "^The model: 2,001 contrasts"),
    ],
)
def test_contrasts_need_names_of_their_own_and_are_limited_in_number(names, cause):
    with pytest.raises(InputError, match=cause):
        check_contrasts([Contrast(name, ({"a": 1},)) for name in names], NAMES, runs=1)


def test_an_alias_shares_its_weight_among_its_columns(design):
    contrast = of_rows({"a": 0.3, "mean": -2, "absent": 0}, {"b": 1.7})
    assert_allclose(contrast_weights(contrast, design), [[-0.2, 0, 0, -1.5], [0, 1.7, 0, 0]])


def test_what_a_run_lacks_has_no_weights_or_zeros(design):
    contrast = of_rows({"mean": 4, "absent": -1}, {"b": 1.7, "c": -0.6})
    assert contrast_weights(contrast, design) is None
    assert resolve([contrast], design) == {}
    assert_allclose(row_weights(contrast.rows, design), [[0, 0, 0, 0], [0, 1.7, -0.6, 0]])
    by_term = [[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0.25, 0, 0, 0.75]]
    assert_allclose(term_weights(contrast, design), by_term)


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e7, 3e-6, 40, 1e-3]])
def test_blind_spots_are_the_collinear_columns_in_any_units(design, units):
    estimable = np.array([1, 0, 2, 0.7])  # orthogonal to (2, −0.5, −1, 0), which the design loses
    slightly_off = estimable + [0, 1e-3, 0, 0]
    rows = np.array([1e12 * estimable, 1e-9 * slightly_off, 1e6 * slightly_off, [0, 0, 0, 0]])
    is_blind = blind_spots(design.matrix[design.kept] * units, rows * units)
    assert is_blind.astype(int).tolist() == [[0, 0, 0, 0], [1, 1, 1, 0], [1, 1, 1, 0], [0, 0, 0, 0]]


def test_only_what_the_kept_volumes_can_estimate_is_resolved(design):
    sound = of_rows({"e": 1.3}, {"a": 1, "c": 2}, name="sound")
    weights = resolve([of_rows({"absent": 1}), sound], design)
    assert list(weights) == ["sound"]
    assert_allclose(weights["sound"], [[0, 0, 0, 1.3], [1, 0, 2, 0]])
    with pytest.raises(InputError, match="'d' cannot be estimated.* 'a', 'b', 'c' are collinear"):
        resolve([sound, of_rows({"e": 1}, {"b": 1})], design)
