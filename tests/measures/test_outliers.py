"""Who stands out from a study, by the rules in docs/reports.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.measures.outliers import QualityMetric, rare_warnings

# The quartiles are 2.1 and 4.7, and the median is 3.2.
VALUES = np.array([4.7, -9.0, 3.2, 2.1, 30.0, 2.6, 1.3, 5.5, 3.9])
ROBUST_LIMIT = 3.5 * (4.7 - 2.1) / 1.349


def metric_of(values, least=0.1, **options):
    return QualityMetric("noise", "Noise", np.array(values, float), least, **options)


@pytest.mark.parametrize(("least", "limit"), [(0.1, ROBUST_LIMIT), (11.0, 11.0)])
def test_a_departure_is_in_units_of_robust_sds_or_of_the_least_that_matters(least, limit):
    expected = (VALUES - 3.2) / limit
    assert_allclose(metric_of(VALUES, least, high="up", low="down").departures(), expected)
    ratios = metric_of(np.exp(VALUES), np.exp(least), high="up", low="down", as_ratio=True)
    assert_allclose(ratios.departures(), expected, atol=1e-12)


def test_nobody_stands_out_in_a_direction_without_a_phrase():
    expected = (VALUES - 3.2) / ROBUST_LIMIT
    assert_allclose(metric_of(VALUES, high="up").departures(), expected.clip(min=0))
    assert_allclose(metric_of(VALUES, low="down").departures(), expected.clip(max=0))


def test_as_a_ratio_zero_is_far_below_but_finite():
    departures = metric_of([0, 3, 3, 3, 3], 2, low="down", as_ratio=True).departures()
    assert -np.inf < departures[0] < -10


@pytest.mark.parametrize(
    ("known", "absent", "phrase", "departure"),
    [(8, 2, "none", 1), (7, 2, "none", 0), (8, 2, "", 0), (0, 3, "none", 0)],
)
def test_a_missing_value_stands_out_if_at_most_a_fifth_lack_it(known, absent, phrase, departure):
    metric = metric_of([2.3] * known + [np.nan] * absent, high="up", missing=phrase)
    assert metric.departures().tolist() == [0] * known + [departure] * absent


def test_the_phrase_says_in_which_way_a_subject_stands_out():
    metric = metric_of([7.0, np.nan], high="up", low="down", missing="none")
    phrases = [metric.matter(0, 1.0), metric.matter(0, -1.0), metric.matter(1, 1.0)]
    assert phrases == ["up", "down", "none"]


def test_a_warning_is_rare_if_at_most_a_fifth_of_the_subjects_have_its_kind():
    gaps = ["run 1 has gaps", "run 2 has gaps", "run 3 has gaps"]  # they count once a subject
    warnings = [[*gaps, "much motion"], ["much motion", gaps[0]], ["much motion"]] + [[]] * 7
    assert rare_warnings(warnings) == [gaps, gaps[:1]] + [[]] * 8


@pytest.mark.parametrize(
    ("first", "second", "are_alike"),
    [
        ("first run: it has gaps", "second scan: it has gaps", True),
        ("see data/left and rest2 here", "see work/right and task7 here", True),
        ("no trial of 'go left' is kept", "no trial of 'stop' is kept", True),
        ("lost 1 volume there", "lost 12 volumes there", True),
        ("a b c d e f g h early", "a b c d e f g h late", True),
        ("a b c d e f g early", "a b c d e f g late", False),
        ("it is slow", "it is low", False),
        ("in put", "input", False),
    ],
)
def test_a_kind_is_the_first_eight_words_without_particulars(first, second, are_alike):
    rare = rare_warnings([[first], [second], [], [], []])
    assert rare[:2] == ([[], []] if are_alike else [[first], [second]])
