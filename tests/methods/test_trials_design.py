"""The design of single trials, against one regression for each trial."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.trials.design import TrialDesign, in_order, single_trials, step_from_group
from nipype_dmopt.model.design import Experiment, RunShape
from nipype_dmopt.model.events import ButterworthFilter, Condition, convolve
from nipype_dmopt.model.hrf import canonical

from .trials_run import (
    DURATIONS,
    GROUPS,
    IS_SEEN,
    KEPT,
    KINDS,
    ONSETS,
    RUN,
    TR,
    VOLUMES,
    estimators_by_trial,
    sums_by,
)

WEIGHTING = Weighting(
    KEPT,
    volumes=np.linspace(0.4, 1, KEPT.sum()),
    frequencies=np.linspace(0.3, 1.4, VOLUMES),
    spectrum=np.geomspace(5, 0.6, VOLUMES),
)
for_every_grouping = pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)


def test_trials_are_ordered_by_onset_then_by_their_tables_row_then_by_duration():
    cue = replace(Condition.of("cue", [9.5, 2.5], [1, 7]), rows=np.array([3, 4]))
    probe = replace(Condition.of("probe", [9.5, 4.5], [2, 6]), rows=np.array([0, 1]))
    without_a_table = Condition.of("tone", [9.5, 9.5], [5, 3])
    trials, labels = in_order([cue, probe, without_a_table])
    assert labels == ["cue", "probe", "tone", "tone", "probe", "cue"]
    assert trials.onsets.tolist() == [2.5, 4.5, 9.5, 9.5, 9.5, 9.5]
    assert trials.durations.tolist() == [7, 6, 3, 5, 2, 1]
    assert trials.rows.tolist() == [4, 1, -1, -1, 0, 3]


def test_a_single_trial_has_a_height_of_one_and_keeps_the_runs_filter_and_breaks():
    band = ButterworthFilter(0.01, 0.12, 3)
    condition = Condition.of("cue", [40.5, 7.5], [2, 3], amplitudes=[4, 5])
    condition = replace(condition, band=band, breaks=(33.0,))
    first, second = single_trials(Experiment.plain([condition], TR, VOLUMES))
    assert (first.name, first.onsets, first.durations, first.amplitudes) == ("cue", 7.5, 3, 1)
    assert (second.onsets, second.band, second.breaks) == (40.5, band, (33.0,))


@pytest.mark.parametrize("delay", [None, -1.3])
def test_each_trial_is_convolved_with_the_shape_in_the_canonical_unit(delay):
    shape = None
    if delay is not None:
        shape = RunShape((canonical(delay).scaled(3.7),))
    design = TrialDesign.of(RUN, GROUPS["pooled"], shape)
    for regressor, onset, duration in zip(design.regressors.T, ONSETS, DURATIONS, strict=True):
        trial = Condition.of("", onset + (delay or 0), duration)
        assert_allclose(regressor, convolve(trial, canonical(), RUN.frame_times)[:, 0], atol=1e-7)


def assert_is_design_of_sums(matrix, labels, regressors):
    sums = sums_by(labels, regressors)
    assert_allclose(matrix.matrix, np.hstack([sums, RUN.other_columns]), atol=1e-12)
    assert_array_equal(matrix.kept, KEPT)
    assert matrix.n_interest == sums.shape[1]
    assert len(matrix.names) == matrix.matrix.shape[1]
    assert not any(matrix.names)
    assert matrix.tr == TR


@for_every_grouping
def test_the_base_sums_each_group_and_the_design_by_kind_each_kind(groups):
    design = TrialDesign.of(RUN, groups)
    assert_is_design_of_sums(design.base, groups, design.regressors)
    assert_is_design_of_sums(design.by_kind(KINDS), KINDS, design.regressors)
    assert design.is_separate == (len(set(groups)) < len(groups))
    assert_array_equal(design.seen, IS_SEEN)
    assert_array_equal(design.estimable, IS_SEEN)


@pytest.mark.parametrize("duration", [0.0, 2.3, 41.0])
@pytest.mark.parametrize("share", [0.19, 0.21])
def test_a_trial_counts_if_a_fifth_of_its_responses_energy_is_in_kept_volumes(duration, share):
    late = Condition.of("a", 6.3, duration)
    whole = Condition.of("b", 90.1, 1.1)
    run = Experiment.plain([late, whole], tr=0.05, volumes=2600, high_pass=0)
    energies = convolve(late, canonical(-2.1), run.frame_times)[:, 0] ** 2
    share_to_come = 1 - np.cumsum(energies) / energies.sum()
    run = replace(run, kept=share_to_come < share)
    design = TrialDesign.of(run, np.zeros(2, int), RunShape((canonical(-2.1),)))
    assert design.seen.tolist() == [share > 0.2, True]


def test_trials_that_coincide_are_seen_but_cannot_be_estimated_in_one_model():
    condition = Condition.of("a", [8.2, 31.5, 31.5, 77.9], 1.4)
    design = TrialDesign.of(Experiment.plain([condition], TR, VOLUMES), np.array([2, 0, 3, 1]))
    assert design.seen.all()
    assert design.estimable.tolist() == [True, False, False, True]


def test_a_trial_cannot_be_estimated_beside_a_confound_that_equals_it_where_kept():
    groups = GROUPS["least squares all"]
    regressor = TrialDesign.of(RUN, groups).regressors[:, 4]
    run = replace(RUN, regressors={"copy": np.where(KEPT, regressor, 9.0)})
    assert np.flatnonzero(~TrialDesign.of(run, groups).estimable).tolist() == [4, 10]


@for_every_grouping
def test_an_estimator_is_that_of_the_trials_own_whitened_model(groups):
    design = TrialDesign.of(RUN, groups)
    expected = estimators_by_trial(design.regressors, groups, WEIGHTING.whiten)
    assert_allclose(design.estimators(WEIGHTING.whiten), expected, rtol=1e-7, atol=1e-8)


@for_every_grouping
def test_inflation_compares_a_trials_variance_with_that_beside_a_constant_alone(groups):
    design = TrialDesign.of(RUN, groups)
    variances = np.sum(estimators_by_trial(design.regressors, groups, np.asarray) ** 2, axis=0)
    variances_alone = []
    for regressor in design.regressors[KEPT].T:
        model = np.column_stack([regressor, np.ones(KEPT.sum())])
        variances_alone.append(np.linalg.inv(model.T @ model)[0, 0])
    assert_allclose(design.inflation(), np.where(IS_SEEN, variances / variances_alone, np.nan))


@for_every_grouping
def test_the_next_correlation_comes_from_the_sandwich_covariance_of_the_estimates(groups):
    design = TrialDesign.of(RUN, groups)
    estimators = estimators_by_trial(design.regressors, groups, WEIGHTING.whiten)
    covariance = estimators.T @ np.diag(WEIGHTING.noise) @ estimators
    sds = np.sqrt(covariance.diagonal())
    correlations = (covariance / np.outer(sds, sds)).diagonal(1)
    # The last trial has no next one, and the one before it has none that can be estimated.
    expected = [*correlations[:-1], np.nan, np.nan]
    assert_allclose(design.next_correlation(WEIGHTING), expected, atol=1e-8)


def test_no_step_is_taken_where_the_base_leaves_only_rounding_of_a_trial():
    steps = step_from_group(
        absorbed=np.array([0.25, 0.25, 0.25, 0.0]),
        residual_energy=np.array([3.0, 2e-6, 5e-7, 0.0]),
        energy=np.array([7.0, 1e3, 1e3, 0.0]),
    )
    assert_allclose(steps, [0.25, 375_000, 0, 0])
