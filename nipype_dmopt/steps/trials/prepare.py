"""List each run's trials, and hide their labels from everything that is learned.

A trial's *label* is its condition. If labels informed the HRF or the noise model, they would inform
the estimates. So those are learned from the trials' *kinds*, which follow from their timing alone.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.stored.runs import Run
from ...io.stored.trials import TrialList
from ...io.tables.events import split_named
from ...io.tables.table import read_table
from ...limits import check_limit
from ...methods.trials.design import TrialDesign, in_order
from ...methods.trials.kinds import trial_kinds
from ...model.design import unused_name
from ...model.events import Condition
from ...options.adaptive import LearningOptions
from ...options.base import LEARNING, OptionsInForce
from ...options.first_level import DenoiseOptions
from ...options.trials import TrialMethodOptions, TrialOptions
from ..adaptive.reduction import check_learning
from ..adaptive.supplied import check_supplied
from ..runs.denoise import check_denoising
from ..runs.describe import DescribedRun
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs

# These limits decide only a refusal or a warning. They are round choices.
_FEWEST_DOF = 10  # to be left for the noise, once each trial has a column
_LEAST_ESTIMABLE = 0.5  # of the trials whose responses the scan holds
_FIXED_ORDER = 0.85  # the share of one condition's trials that another follows
_FEWEST_PAIRS = 12  # of such trials


def _with_kinds_as_conditions(run: Run, kinds: Array) -> Run:
    """The run with a condition for each of its trials' `kinds`, to learn shapes and noise from."""
    (trials,) = run.experiment.conditions
    assert trials.rows is not None
    taken_names = list(run.experiment.nuisance)
    conditions = []
    for kind in np.unique(kinds):
        is_of_kind = kinds == kind
        name = unused_name(f"trials_{kind}", taken_names)
        condition = Condition.of(name, trials.onsets[is_of_kind], trials.durations[is_of_kind])
        conditions.append(replace(condition, rows=trials.rows[is_of_kind]))
    experiment = replace(run.experiment, conditions=tuple(conditions))
    return replace(run, experiment=experiment)


def _order_notes(trial_lists: Sequence[TrialList], options: TrialOptions) -> list[str]:
    """A warning of two conditions that nearly always follow one another, yet share a regressor."""
    trial_counts: Counter[str] = Counter()
    pair_counts: Counter[tuple[str, str]] = Counter()
    for trial_list in trial_lists:
        trial_counts.update(trial_list.conditions)
        trials = zip(trial_list.conditions, groups_of(trial_list, options), strict=True)
        for (label, group), (next_label, next_group) in pairwise(trials):
            if label != next_label and group == next_group:
                pair_counts[label, next_label] += 1
    if not pair_counts:
        return []
    (first, second), count = pair_counts.most_common(1)[0]
    if count < max(_FIXED_ORDER * trial_counts[first], _FEWEST_PAIRS):
        return []
    return [
        f"{second!r} nearly always follows {first!r}, and they share the regressor of the "
        "other trials, so each leaks into the other's estimates. If they are different "
        "kinds of event, pass --other-trials by-condition."
    ]


def _other_columns(run: Run) -> dict[str, list[str]]:
    """The cells of the events table but for its times, by column and in the order of the trials.

    There are none unless all trials come from one table.
    """
    rows = run.experiment.conditions[0].rows
    entries = run.inputs.events or ()
    if rows is None or rows.min() < 0 or len(entries) != 1:
        return {}
    _, path = split_named(entries[0])
    table = read_table(path, "onset")
    skipped = {table.find("onset"), table.find("duration"), ""}
    columns = {}
    for index, name in enumerate(table.names):
        if name not in skipped:
            columns[name] = [table.rows[row][index] or "n/a" for row in rows]
    return columns


def groups_of(trial_list: TrialList, options: TrialOptions) -> Array:
    """A number from 0 for each trial. Those alike share a regressor while another is estimated."""
    if options.estimator == "lsa":
        return np.arange(len(trial_list.conditions))
    labels: Sequence[object]
    if options.other_trials == "by-condition":
        labels = trial_list.conditions
    elif options.other_trials == "by-timing":
        labels = trial_list.kinds
    else:
        labels = [0] * len(trial_list.kinds)
    _, groups = np.unique(np.array(labels), return_inverse=True)
    return groups


def _check_room(run: Run, trial_list: TrialList, options: TrialOptions) -> None:
    """Refuse a run whose volumes are too few for a column for each group of its trials."""
    experiment = run.experiment
    groups = groups_of(trial_list, options)
    check_limit("design columns", len(groups), f"The trials of {run.bold[0]}")
    n_volumes = int(experiment.kept.sum())
    room = n_volumes - experiment.other_columns.shape[1] - _FEWEST_DOF
    if groups.max() == 0:  # all trials share one column
        return
    if groups.max() < room:
        design = TrialDesign.of(experiment, groups)
        if design.estimable.sum() >= _LEAST_ESTIMABLE * design.seen.sum():
            return
    raise InputError(
        f"{run.bold[0]} has too many trials to fit at once: {len(groups)}, in "
        f"{n_volumes} usable volumes. Use --estimator lss, with --other-trials pooled."
    )


def _pool_trials(run: DescribedRun) -> tuple[DescribedRun, list[str]]:
    """The run with all its trials as one condition, without modulators; and the trials' labels."""
    conditions = [condition for condition in run.declared_conditions if not condition.parent]
    if not conditions:
        raise InputError("Single trials need events, and there are none.", ExitCode.USAGE)
    trials, labels = in_order(conditions)
    name = unused_name(trials.name, list(run.experiment.nuisance))
    trials = replace(trials, name=name)
    experiment = replace(run.experiment, conditions=(trials,))
    return replace(run, declared_conditions=[trials], experiment=experiment), labels


def prepare_trials(inputs: RunInputs, options: OptionsInForce) -> tuple[list[Run], list[TrialList]]:
    """Checked runs whose conditions are the kinds that timing shows, and their trials."""
    if inputs.contrasts or not (inputs.bold_files or inputs.session_info):
        raise InputError("Single trials need BOLD runs, and take no contrasts.", ExitCode.USAGE)
    labels_by_run = []

    def set_labels_aside(run: DescribedRun) -> DescribedRun:
        pooled, labels = _pool_trials(run)
        labels_by_run.append(labels)
        return pooled

    pooled_runs = prepare_runs(inputs, options, strict=False, rework=set_labels_aside)
    kinds_by_run = trial_kinds([run.experiment.conditions[0] for run in pooled_runs])
    runs = []
    trial_lists = []
    for run, labels, kinds in zip(pooled_runs, labels_by_run, kinds_by_run, strict=True):
        trial_lists.append(TrialList(labels, _other_columns(run), kinds.tolist()))
        runs.append(_with_kinds_as_conditions(run, kinds))

    trial_options = options[TrialOptions]
    notes = (*runs[0].notes, *_order_notes(trial_lists, trial_options))
    runs[0] = replace(runs[0], notes=notes)
    for run, trial_list in zip(runs, trial_lists, strict=True):
        _check_room(run, trial_list, trial_options)
    check_denoising(runs, options[DenoiseOptions])
    method = options[TrialMethodOptions].method
    if method in LEARNING:
        check_learning(runs, options[LearningOptions])
        check_supplied(runs, options, method)
    return runs, trial_lists
