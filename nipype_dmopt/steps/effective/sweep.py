"""Judge a design again and again, as one of its settings varies."""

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


def as_blocks(
    inputs: RunInputs, names: Sequence[str], on: float, off: float, seconds: float
) -> RunInputs:
    """Conditions in turn, each for `on` seconds and followed by `off` seconds of rest."""
    if on < 0.5:
        raise InputError("A block period to sweep must be at least 1 s.", ExitCode.USAGE)
    onsets = np.arange(0, seconds, on + off)
    if seconds and len(onsets) < len(names):
        raise InputError(
            f"Blocks of {on:g} s with {off:g} s of rest "
            f"leave no room for every condition in {seconds:g} s."
        )
    cond = [
        {"name": n, "onset": onsets[i :: len(names)], "duration": on} for i, n in enumerate(names)
    ]
    return replace(inputs, events_files=(), subject_info=(), session_info=[{"cond": cond}])


def _varied(
    inputs: RunInputs, options: OptionsInForce, base: Run, value: float
) -> tuple[RunInputs, OptionsInForce]:
    setting, experiment = options[SweepOptions].sweep, base.experiment
    names, seconds = [c.name for c in experiment.conditions], experiment.tr * len(experiment.kept)
    if setting == "high-pass":
        return inputs, options.changing(TimingOptions, high_pass=value)
    if not names:
        raise InputError(f"--sweep {setting} needs events, not a ready design.", ExitCode.USAGE)
    if setting == "tr":
        options = options.changing(TimingOptions, tr=value)
        rho = at_another_tr(options[ThresholdOptions].autocorrelation, value / experiment.tr)
        inputs = replace(inputs, n_volumes=round(seconds / value), bold_files=())
        return inputs, options.changing(ThresholdOptions, autocorrelation=float(rho))
    longest = max(condition.median_duration for condition in experiment.conditions)
    on, off = (longest, value) if setting == "rest" else (value / 2, value / 2)
    return as_blocks(inputs, names, on, off, seconds), options.changing(
        TimingOptions, time_units="secs"
    )


def sweep(
    inputs: RunInputs, options: OptionsInForce, base: Run, pilot: Spectrum | None
) -> list[dict[str, Any]]:
    """The plan's rows for each value of the setting."""
    chosen, rows = options[SweepOptions], []
    for value in chosen.sweep_values:
        own_inputs, own_options = _varied(inputs, options, base, value)
        (run,) = prepare_runs(own_inputs, own_options, strict=False)
        rows += [{str(chosen.sweep): value, **row} for row in judge(run, own_options, pilot)[0]]
    return rows
