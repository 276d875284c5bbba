"""The check that conditions share a response, on noiseless data whose lags are known."""

import numpy as np
import pytest
from scipy import linalg, stats

from nipype_dmopt.methods.adaptive.condition_lags import ConditionLag, common_lags, condition_lags
from nipype_dmopt.methods.adaptive.reduction import Amplitude
from nipype_dmopt.model import library

from .adaptive_subjects import CANONICAL, DELAYS, FORMS, curve_regressors, dataset_of, signals

REGRESSORS = curve_regressors(np.random.default_rng(0), [1.1] * 5)
PRIOR = library.prior()


def data_of(delays, z, form=CANONICAL):
    """`delays` has a list for each condition, with a value for each location."""
    by_condition = [signals(REGRESSORS[:, k], row, z, form) for k, row in enumerate(delays)]
    return np.sum(by_condition, axis=0)


def lags_of(delays, z=30, n_datasets=1, amplitudes=None, kind=None, shares=PRIOR, form=CANONICAL):
    if amplitudes is None:
        amplitudes = [Amplitude((name,), 1.1) for name in "bacde"[: len(delays)]]
    data = data_of(delays, z, form)
    dataset = dataset_of(amplitudes, REGRESSORS[:, : len(delays)], data)
    return condition_lags([dataset] * n_datasets, kind, np.arange(data.shape[1]), shares)


@pytest.mark.parametrize("lag", [1.5, -1.5, 3.25])
def test_of_two_conditions_the_second_is_named_from_a_lag_of_one_and_a_half_seconds(lag):
    first = np.array([-1.0, 0.5, 0.25, 1.0])
    assert lags_of([first, first + lag]) == [ConditionLag("a", ["b"], lag, 1.0)]
    assert lags_of([first, first + 1.25 * np.sign(lag)]) == []


def test_the_commoner_sign_counts_with_its_median_and_its_share_of_the_responding_locations():
    lags = [-2, -4.5, -1.75, -2.5, 2, 3, 2, 0, 0, 0, 3, 3]
    z = np.array([30] * 10 + [1, 1])
    assert lags_of([np.ones(12), 1 + np.array(lags)], z) == [ConditionLag("a", ["b"], -2.25, 0.4)]


@pytest.mark.parametrize(
    ("n_lagging", "n_locations", "is_named"),
    [(4, 20, True), (4, 21, False), (3, 7, True), (2, 7, False), (2, 2, True), (1, 2, False)],
)
def test_a_lag_must_be_in_a_fifth_of_the_locations_and_in_three_or_all(
    n_lagging, n_locations, is_named
):
    lags = 2.5 * (np.arange(n_locations) < n_lagging)
    assert bool(lags_of([np.zeros(n_locations), lags])) == is_named


def explained(delays, data):
    columns = [signals(REGRESSORS[:, k], [delay], 1) for k, delay in enumerate(delays)]
    return np.sum((linalg.orth(np.hstack(columns)).T @ data) ** 2)


@pytest.mark.parametrize("n_datasets", [1, 3])
@pytest.mark.parametrize("share_of_limit", [0.97, 1.03])
def test_a_lag_is_clear_if_it_explains_six_sds_more_than_chance(n_datasets, share_of_limit):
    data = data_of([[-1], [2]], z=1)
    gain = np.sum(data**2) - max(explained([delay, delay], data) for delay in DELAYS)
    limit = 6 * (np.sqrt(2 * n_datasets) + 1)
    z = np.sqrt(share_of_limit * limit / (n_datasets * gain))
    assert bool(lags_of([[-1], [2]], z, n_datasets)) == (share_of_limit > 1)


@pytest.mark.parametrize(("evidence", "share"), [(3.0, 1.0), (3.2, 0.75)])
def test_a_location_responds_from_an_evidence_of_3_point_1_in_all_datasets(evidence, share):
    chi_squared = stats.chi2.isf(stats.norm.sf(evidence) / 20, df=6)
    weak = np.sqrt(chi_squared / 3 / np.sum(data_of([[0], [0]], z=1) ** 2))
    (lag,) = lags_of([[0, 0, 0, 0], [2, 2, 2, 0]], np.array([30, 30, 30, weak]), n_datasets=3)
    assert lag.share == share


def test_the_three_most_widespread_lags_are_named_in_that_order():
    lagging_condition = np.repeat(np.arange(5), [7, 6, 9, 0, 8])
    lags = lags_of(np.where(lagging_condition == np.arange(5)[:, None], 2.0, 0.0))
    assert [(lag.condition, lag.seconds) for lag in lags] == [("c", 2), ("e", 2), ("b", 2)]
    assert lags[0].others == ["b", "a", "d", "e"]


def test_the_first_of_three_conditions_is_tested_too():
    (lag, *_) = lags_of([[2.5, 2.5, 0.5], [0.5, 0.5, -1.5], [0.5, 0.5, -1.5]])
    assert lag == ConditionLag("b", ["a", "c"], 2.0, 1.0)


def test_only_conditions_of_the_kind_are_compared_and_no_modulator_is_named():
    amplitudes = [
        Amplitude(("cue",), 1.1),
        Amplitude(("block",), 20.0),
        Amplitude(("cue*value",), 1.1, is_modulator=True),
        Amplitude(("probe", "tone"), 1.1),
    ]
    lags = lags_of([[0.5], [-3.0], [0.5], [2.5]], amplitudes=amplitudes, kind="brief")
    assert lags == [ConditionLag("probe", ["cue"], 2.0, 1.0)]


def test_lags_are_judged_under_the_commonest_form_that_has_no_echo():
    wide = 44
    shares = np.zeros((49, FORMS))
    shares[10, 0] = 0.2
    shares[[20, 21, 22], wide] = 0.1
    shares[30, FORMS - 1] = 0.5
    lags = lags_of([[-1, 0, 1], [2, 3, 4]], shares=shares.ravel(), form=wide, z=300)
    assert lags == [ConditionLag("a", ["b"], 3.0, 1.0)]


def test_a_study_names_the_median_of_each_lag_that_over_a_fifth_of_its_subjects_show():
    def lag(condition, seconds, share=0.5):
        return ConditionLag(condition, ["other"], seconds, share)

    by_subject = [
        [lag("heat", 1.5, 0.9), lag("cue", 2.0)],
        [lag("heat", 4.5, 0.3), lag("cue", 2.0)],
        [lag("heat", 2.0, 0.4), lag("cue", -2.0)],
        [lag("heat", -3.0)],
        *[[]] * 6,
    ]
    assert common_lags(by_subject) == [lag("heat", 2.0, 0.4)]
