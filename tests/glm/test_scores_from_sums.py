"""Normal equations, and the scores of responses on them, against regressions on the data."""

from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from nipype_dmopt.glm.evidence import Scorer, estimate_delay
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.model.library import CURVES

ROWS = 83
RNG = np.random.default_rng(0)
COLUMNS = RNG.normal(size=(ROWS, 3, CURVES)) + 0.5 * RNG.normal(size=(ROWS, 1, CURVES))
DATA = RNG.normal(size=(ROWS, 5)) + 0.3 * COLUMNS[:, 0, :1]
BANDS = np.eye(2)[:, (np.arange(ROWS) >= 30).astype(int)]  # bands × rows
LEVELS = RNG.uniform(0.5, 3, (2, 5))
RESPONSES = RNG.normal(size=(3, CURVES, 2, 4))


def sums_of(columns, data=DATA, **fields):
    matrix = columns.reshape(ROWS, -1)
    return NormalEquations(matrix.T @ matrix, matrix.T @ data, **fields)


def with_every_field(columns, data=DATA, levels=LEVELS):
    matrix = columns.reshape(ROWS, -1)
    return sums_of(
        columns,
        data,
        squares=np.sum(data**2, axis=0),
        dof=71,
        neighbours=data[:3],
        noise_grams=np.array([matrix.T @ np.diag(band) @ matrix for band in BANDS]),
        noise_levels=levels,
        independent=3.7,
        runs=2,
    )


def assert_same_fields(equations, expected):
    for name, value in asdict(expected).items():
        if value is None:
            assert getattr(equations, name) is None
        else:
            assert_allclose(getattr(equations, name), value, atol=1e-9, err_msg=name)


def projector(matrix):
    basis = linalg.orth(matrix)
    return basis @ basis.T


def test_the_sums_are_those_of_the_whitened_data_whatever_their_baseline():
    rng = np.random.default_rng(1)
    kept = ~np.isin(np.arange(ROWS), [0, 40])
    weighting = Weighting(kept, rng.uniform(0.2, 1, 81), rng.uniform(0.2, 1, ROWS), np.ones(ROWS))
    whitened = weighting.whiten_beside(COLUMNS[:, 0, :4], np.ones((ROWS, 1)))
    data = np.where(kept[:, None], DATA + 1e6 * np.arange(5), np.nan)
    equations = NormalEquations.of(whitened, weighting, data)
    assert equations.cross.dtype == np.float32
    assert_allclose(equations.gram, whitened.T @ whitened)
    assert_allclose(equations.cross, whitened.T @ weighting.whiten(DATA[kept]), atol=1e-4)


def test_runs_add_field_by_field_and_can_be_taken_out_again():
    first = with_every_field(COLUMNS)
    second = with_every_field(COLUMNS[::-1] ** 2, DATA + 1, LEVELS**2)
    totals = {name: value + getattr(second, name) for name, value in asdict(first).items()}
    assert_same_fields(first + second, NormalEquations(**totals))
    assert_same_fields((first + second) - first, second)
    assert (sums_of(COLUMNS) + sums_of(COLUMNS)).squares is None


def test_some_locations_equations_are_those_of_their_data():
    places = np.array([4, 1])
    expected = with_every_field(COLUMNS, DATA[:, places], LEVELS[:, places])
    assert_same_fields(with_every_field(COLUMNS).at(places), expected)
    assert_same_fields(sums_of(COLUMNS).at(slice(1, 3)), sums_of(COLUMNS, DATA[:, 1:3]))


@pytest.mark.parametrize("equations_of", [sums_of, with_every_field])
def test_the_equations_in_other_curves_are_those_of_their_regressors(equations_of):
    curves = RESPONSES[0, :, 0]
    assert_same_fields(equations_of(COLUMNS).in_curves(curves), equations_of(COLUMNS @ curves))


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("by_condition", [False, True])
def test_a_score_is_the_explained_squares_less_what_the_locations_noise_would_give(
    by_condition, unit
):
    """The second condition is not scored, so it has six free curves."""
    equations = with_every_field(unit * COLUMNS)
    is_scored = np.array([True, False, True])
    if by_condition:
        responses = RESPONSES / unit
        scorer = Scorer.of(equations, responses, is_scored, by_condition=True)
    else:
        responses = RESPONSES[[0, 0, 0]] / unit
        scorer = Scorer.of(equations, responses[0], is_scored)
    scores = scorer(equations)
    assert scorer.conditions == 2
    assert (scores.shape, scores.dtype) == ((2, 4, 5), np.float32)
    variances = BANDS.T @ LEVELS / equations.runs
    free = COLUMNS[:, 1, :6]
    for row, column in np.ndindex(2, 4):
        scored = [unit * COLUMNS[:, k] @ responses[k, :, row, column] for k in (0, 2)]
        added = projector(np.column_stack([*scored, free])) - projector(free)
        expected = np.sum(DATA * (added @ DATA), axis=0) - added.diagonal() @ variances
        assert_allclose(scores[row, column], expected, atol=2e-4)


@pytest.mark.parametrize(("size", "n_scored"), [(2e-6, 3), (0.5e-6, 2), (0.0, 2)])
def test_a_condition_that_is_only_rounding_is_not_scored(size, n_scored):
    equations = sums_of(40 * COLUMNS * np.array([1, size, 1])[:, None])
    assert Scorer.of(equations, RESPONSES[0]).conditions == n_scored


def test_collinear_conditions_explain_what_one_of_them_does():
    equations = sums_of(COLUMNS[:, [0, 0]])
    response = RESPONSES[0, :, 0, 0]
    hat = projector(COLUMNS[:, 0] @ response[:, None])
    expected = np.sum(DATA * (hat @ DATA), axis=0) - 1
    assert_allclose(Scorer.of(equations, response)(equations), expected, atol=1e-3)


def test_with_no_condition_to_score_every_response_scores_zero():
    equations = sums_of(COLUMNS)
    scorer = Scorer.of(equations, RESPONSES[0], np.zeros(3, bool))
    assert scorer.conditions == 0
    assert np.array_equal(scorer(equations), np.zeros((2, 4, 5)))


def test_a_delay_that_the_data_say_nothing_of_is_uniform_over_the_delays_tried():
    """Steps of 0.05 s from −2 to 5 s are 141 values."""
    means, sds = estimate_delay(np.full((8, 2), 3.3), np.arange(-2.0, 6))
    assert_allclose(means, 1.5)
    assert_allclose(sds, 0.05 * stats.randint(0, 141).std())
