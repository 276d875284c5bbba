"""A small run of single trials, and each trial's own model written out in full."""

from dataclasses import replace

import numpy as np

from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition

TR = 1.7
VOLUMES = 71
# The last trial starts so late that little of its response is seen.
ONSETS = np.array([3.1, 11.4, 17.2, 29.9, 38.3, 51.6, 60.7, 74.2, 88.8, 97.5, 117.3])
DURATIONS = np.array([0.7, 2.9, 1.3, 0.7, 4.1, 1.3, 2.2, 0.7, 3.4, 1.9, 0.7])
IS_SEEN = ONSETS < 110
KINDS = np.array([0, 3, 0, 0, 3, 0, 3, 0, 3, 0, 0])
KEPT = ~np.isin(np.arange(VOLUMES), (0, 26, 27, 49))
CONDITIONS = (
    Condition.of("house", ONSETS[1::2], DURATIONS[1::2]),
    Condition.of("face", ONSETS[::2], DURATIONS[::2]),
)
RUN = replace(
    Experiment.plain(CONDITIONS, TR, VOLUMES),
    kept=KEPT,
    regressors={"pulse": np.random.default_rng(0).normal(size=VOLUMES)},
)
GROUPS = {
    "pooled": np.zeros(len(ONSETS), int),
    "two groups and a lone trial": np.array([1, 0, 1, 1, 0, 2, 0, 1, 0, 1, 1]),
    "least squares all": np.array([2, 0, 1, 3, 4, 5, 7, 6, 8, 9, 10]),
}


def sums_by(labels, regressors):
    """The sum of the `regressors` (volumes × trials) of each label, in the labels' order."""
    sums = [regressors[:, labels == label].sum(axis=1) for label in np.unique(labels)]
    return np.column_stack(sums)


def model_of_trial(trial, regressors, groups):
    """The trial's regressor, each group's other trials and the other columns, where kept."""
    is_other = np.arange(len(groups)) != trial
    others = sums_by(groups[is_other], regressors[:, is_other])
    return np.column_stack([regressors[:, trial], others, RUN.other_columns])[KEPT]


def estimators_by_trial(regressors, groups, whiten):
    """The first row of the pseudoinverse of each trial's whitened model: rows × trials."""
    estimators = []
    for trial in range(len(groups)):
        model = whiten(model_of_trial(trial, regressors, groups))
        estimators.append(np.linalg.pinv(model)[0])
    return np.transpose(estimators)
