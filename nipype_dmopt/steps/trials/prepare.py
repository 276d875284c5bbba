"""List each run's trials, and hide their labels from everything that is learned."""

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

_FEWEST_DOF = 10  # to be left for the noise, once each trial has a column
_FIXED_ORDER, _FEWEST_PAIRS = 0.85, 12  # a share of the first condition's trials, and a count


def _by_kind(run: Run, kinds: Array) -> Run:
    """The run with a condition for each of its trials' `kinds`, to learn shapes and noise from."""
    (every,), taken = run.experiment.conditions, list(run.experiment.nuisance)
    assert every.rows is not None
    conditions = []
    for kind in np.unique(kinds):
        own, name = kinds == kind, unused_name(f"trials_{kind}", taken)
        condition = Condition.of(name, every.onsets[own], every.durations[own])
        conditions.append(replace(condition, rows=every.rows[own]))
    return replace(run, experiment=replace(run.experiment, conditions=tuple(conditions)))


def _order_notes(lists: Sequence[TrialList], options: TrialOptions) -> list[str]:
    """Conditions that nearly always follow one another, and yet share a regressor."""
    labels = Counter(label for listed in lists for label in listed.conditions)
    pairs: Counter[tuple[str, str]] = Counter()
    for listed in lists:
        trials = zip(listed.conditions, groups_of(listed, options), strict=True)
        pairs.update((a, b) for (a, one), (b, other) in pairwise(trials) if a != b and one == other)
    for (first, second), count in pairs.most_common(1):
        if count >= max(_FIXED_ORDER * labels[first], _FEWEST_PAIRS):
            return [
                f"{second!r} nearly always follows {first!r}, and they share the regressor of the "
                "other trials, so each leaks into the other's estimates. If they are different "
                "kinds of event, pass --other-trials by-condition."
            ]
    return []


def _other_columns(run: Run) -> dict[str, list[str]]:
    rows, files = run.experiment.conditions[0].rows, run.inputs.events or ()
    if rows is None or rows.min() < 0 or len(files) != 1:
        return {}
    table = read_table(split_named(files[0])[1], "onset")
    times = {table.find("onset"), table.find("duration"), ""}
    return {
        name: [table.rows[r][i] or "n/a" for r in rows]
        for i, name in enumerate(table.names)
        if name not in times
    }


def groups_of(listed: TrialList, options: TrialOptions) -> Array:
    """Which trials share a regressor while another is estimated."""
    if options.estimator == "lsa":
        return np.arange(len(listed.conditions))
    ways: dict[str, Sequence[object]] = {
        "by-condition": listed.conditions,
        "by-timing": listed.kinds,
    }
    return np.unique(
        np.array(ways.get(options.other_trials, [0] * len(listed.kinds))), return_inverse=True
    )[1]


def _check_room(run: Run, listed: TrialList, options: TrialOptions) -> None:
    groups, experiment = groups_of(listed, options), run.experiment
    check_limit("design columns", len(groups), f"The trials of {run.bold[0]}")
    room = int(experiment.kept.sum()) - experiment.other_columns.shape[1] - _FEWEST_DOF
    design = TrialDesign.of(experiment, groups) if 0 < groups.max() < room else None
    if groups.max() and (not design or 2 * design.estimable.sum() < design.seen.sum()):
        raise InputError(
            f"{run.bold[0]} has too many trials to fit at once: {len(groups)}, in "
            f"{experiment.kept.sum()} usable volumes. Use --estimator lss, with "
            "--other-trials pooled."
        )


def prepare_trials(inputs: RunInputs, options: OptionsInForce) -> tuple[list[Run], list[TrialList]]:
    """Checked runs whose conditions are the kinds that timing shows, and their trials."""
    labels = []

    def pooled(run: DescribedRun) -> DescribedRun:
        if not (conditions := [each for each in run.named if not each.parent]):
            raise InputError("Single trials need events, and there are none.", ExitCode.USAGE)
        every, own = in_order(conditions)
        labels.append(own)
        every = replace(every, name=unused_name(every.name, list(run.experiment.nuisance)))
        return replace(run, named=[every], experiment=replace(run.experiment, conditions=(every,)))

    if inputs.contrasts or not (inputs.bold_files or inputs.session_info):
        raise InputError("Single trials need BOLD runs, and take no contrasts.", ExitCode.USAGE)
    runs = prepare_runs(inputs, options, strict=False, rework=pooled)
    kinds = trial_kinds([run.experiment.conditions[0] for run in runs])
    lists = [
        TrialList(own, _other_columns(run), kind.tolist())
        for run, own, kind in zip(runs, labels, kinds, strict=True)
    ]
    runs = list(map(_by_kind, runs, kinds))
    runs[0] = replace(runs[0], notes=(*runs[0].notes, *_order_notes(lists, options[TrialOptions])))
    for run, listed in zip(runs, lists, strict=True):
        _check_room(run, listed, options[TrialOptions])
    check_denoising(runs, options[DenoiseOptions])
    if options[TrialMethodOptions].method in LEARNING:
        check_learning(runs, options[LearningOptions])
        check_supplied(runs, options, options[TrialMethodOptions].method)
    return runs, lists
