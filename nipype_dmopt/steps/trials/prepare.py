"""List each run's trials, and hide their labels from everything that is learned."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...io.stored.runs import Run
from ...io.stored.trials import TrialList
from ...io.tables.events import split_named
from ...io.tables.table import read_table
from ...limits import check_limit
from ...methods.trials.design import TrialDesign
from ...model.design import unused_name
from ...model.events import Condition
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen
from ...options.checks import LEARNING
from ...options.first_level import DenoiseOptions
from ...options.trials import TrialMethodOptions, TrialOptions
from ..adaptive.folds import check_learning
from ..adaptive.supplied import supplied_shape
from ..runs.denoise import check_denoising
from ..runs.describe import Described
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs

_FEWEST_DOF = 10


def _in_order(conditions: Sequence[Condition]) -> tuple[Condition, list[str]]:
    """All trials as one condition, and their labels. Ties keep the order of a table's rows."""
    own = [each for each in conditions if not each.parent]
    if not own:
        raise InputError("Single trials need events, and there are none.", ExitCode.USAGE)
    onsets, durations = (
        np.concatenate([getattr(c, name) for c in own]) for name in ("onsets", "durations")
    )
    rows = np.concatenate([np.full(len(c.onsets), -1) if c.rows is None else c.rows for c in own])
    order, labels = np.lexsort([rows, onsets]), [c.name for c in own for _ in c.onsets]
    every = Condition.of("trials", onsets[order], durations[order])
    return replace(every, rows=rows[order]), [labels[index] for index in order]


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
    labels = (
        listed.conditions
        if options.other_trials == "by-condition"
        else [""] * len(listed.conditions)
    )
    return np.unique(labels, return_inverse=True)[1]


def _check_room(run: Run, listed: TrialList, options: TrialOptions) -> None:
    groups, experiment = groups_of(listed, options), run.experiment
    check_limit("design columns", len(groups), f"The trials of {run.bold[0]}")
    room = int(experiment.kept.sum()) - experiment.other_columns.shape[1] - _FEWEST_DOF
    design = TrialDesign.of(experiment, groups) if 0 < groups.max() < room else None
    if groups.max() and (not design or 2 * design.estimable.sum() < design.seen.sum()):
        raise InputError(
            f"{run.bold[0]} has too many trials to fit at once: {len(groups)}, in "
            f"{experiment.kept.sum()} usable volumes. Use --estimator lss, with other "
            "trials pooled."
        )


def prepare_trials(inputs: RunInputs, options: Chosen) -> tuple[list[Run], list[TrialList]]:
    """Checked runs whose one condition has all trials, and what else is known of those."""
    labels = []

    def pooled(run: Described) -> Described:
        every, own = _in_order(run.named)
        labels.append(own)
        every = replace(every, name=unused_name(every.name, list(run.experiment.nuisance)))
        return replace(run, named=[every], experiment=replace(run.experiment, conditions=(every,)))

    if inputs.contrasts or not (inputs.bold_files or inputs.session_info):
        raise InputError("Single trials need BOLD runs, and take no contrasts.", ExitCode.USAGE)
    runs = prepare_runs(inputs, options, strict=False, rework=pooled)
    lists = [TrialList(own, _other_columns(run)) for run, own in zip(runs, labels, strict=True)]
    for run, listed in zip(runs, lists, strict=True):
        _check_room(run, listed, options[TrialOptions])
    check_denoising(runs, options[DenoiseOptions])
    if options[TrialMethodOptions].method in LEARNING:
        check_learning(runs, options[LearningOptions])
        if options[AdaptiveOptions].resolved(options[LearningOptions]).shape:
            supplied_shape(runs, options[AdaptiveOptions])
    return runs, lists
