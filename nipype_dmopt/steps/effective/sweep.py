"""Tabulate the effects that a planned design can detect, as one of its settings varies.

The setting is the high-pass period, the TR, the rest between blocks, or the period of a block and
its rest, all in seconds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import ExitCode, InputError
from ...io.stored.runs import Run
from ...methods.effective.spectrum import Spectrum, at_another_tr
from ...options.base import OptionsInForce
from ...options.effective import SweepOptions, ThresholdOptions
from ...options.first_level import TimingOptions
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_runs
from .judge import judge

_SHORTEST_BLOCK = 0.5  # seconds, so that a period is at least 1 s; a round choice


def as_blocks(
    inputs: RunInputs,
    names: Sequence[str],
    block_seconds: float,
    rest_seconds: float,
    run_seconds: float,
) -> RunInputs:
    """Replace the inputs' events by blocks of the conditions in turn, each followed by rest."""
    if block_seconds < _SHORTEST_BLOCK:
        raise InputError("A block period to sweep must be at least 1 s.", ExitCode.USAGE)
    onsets = np.arange(0, run_seconds, block_seconds + rest_seconds)
    if run_seconds and len(onsets) < len(names):
        raise InputError(
            f"Blocks of {block_seconds:g} s with {rest_seconds:g} s of rest "
            f"leave no room for every condition in {run_seconds:g} s."
        )
    conditions = []
    for index, name in enumerate(names):
        condition_onsets = onsets[index :: len(names)]
        conditions.append({"name": name, "onset": condition_onsets, "duration": block_seconds})
    return replace(inputs, events_files=(), subject_info=(), session_info=[{"cond": conditions}])


def _in_seconds(
    inputs: RunInputs, options: OptionsInForce, base: Run
) -> tuple[RunInputs, OptionsInForce]:
    """Replace events that are timed in scans by the `base` run's, which another TR cannot move."""
    if options[TimingOptions].time_units != "scans":
        return inputs, options
    conditions = [
        {
            "name": condition.name,
            "onset": condition.onsets,
            "duration": condition.durations,
            "amplitudes": condition.amplitudes,
        }
        for condition in base.experiment.conditions
    ]
    inputs = replace(inputs, events_files=(), subject_info=(), session_info=[{"cond": conditions}])
    return inputs, options.changing(TimingOptions, time_units="secs", onset_shift=0.0)


def _with_setting(
    inputs: RunInputs, options: OptionsInForce, base: Run, value: float
) -> tuple[RunInputs, OptionsInForce]:
    """Return the `base` run's inputs and options, with the swept setting at `value` seconds."""
    setting = options[SweepOptions].sweep
    if setting == "high-pass":
        return inputs, options.changing(TimingOptions, high_pass=value)

    experiment = base.experiment
    names = [condition.name for condition in experiment.conditions]
    if not names:
        raise InputError(f"--sweep {setting} needs events, not a ready design.", ExitCode.USAGE)
    run_seconds = experiment.tr * len(experiment.kept)
    if setting == "tr":
        # The run lasts as long as before, and the same noise is sampled at the new rate.
        inputs, options = _in_seconds(inputs, options, base)
        options = options.changing(TimingOptions, tr=value)
        tr_ratio = value / experiment.tr
        autocorrelation = at_another_tr(options[ThresholdOptions].autocorrelation, tr_ratio)
        inputs = replace(inputs, n_volumes=round(run_seconds / value), bold_files=())
        return inputs, options.changing(ThresholdOptions, autocorrelation=float(autocorrelation))

    if setting == "rest":
        block_seconds = max(condition.median_duration for condition in experiment.conditions)
        rest_seconds = value
    else:  # the period of a block and its rest
        block_seconds = value / 2
        rest_seconds = value / 2
    inputs = as_blocks(inputs, names, block_seconds, rest_seconds, run_seconds)
    return inputs, options.changing(TimingOptions, time_units="secs")


def sweep(
    inputs: RunInputs, options: OptionsInForce, base: Run, pilot: Spectrum | None
) -> list[dict[str, Any]]:
    """Return the plan's rows for each value of the swept setting.

    `base` is the run as it was given, and `pilot` is the noise of any pilot run.
    """
    sweep_options = options[SweepOptions]
    setting = str(sweep_options.sweep)
    table = []
    for value in sweep_options.sweep_values:
        varied_inputs, varied_options = _with_setting(inputs, options, base, value)
        (run,) = prepare_runs(varied_inputs, varied_options, strict=False)
        rows, _ = judge(run, varied_options, pilot)
        for row in rows:
            table.append({setting: value, **row})
    return table
