"""Tiny runs, simulated without the package, for tests that call a first-level step directly."""

import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.io.stored.shapes import SampledShape
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.checks import FIRST_LEVEL_OPTIONS
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.first_level.checks import prepare_first_level
from nipype_dmopt.steps.runs.gather import RunInputs
from nipype_dmopt.steps.runs.voxels import read_run
from tests.helpers import write_image, write_tsv
from tests.reference import from_the_manual as manual

SHAPE = (4, 3, 2)
TR = 1.7
VOLUMES = 97
DURATION = 1.3
TIMES = manual.volume_times(TR, VOLUMES)


def events_table(seed=0, names="ab", volumes=VOLUMES):
    """Jittered trials of the conditions with these `names`, throughout a run."""
    rng = np.random.default_rng(seed)
    count = volumes // 6
    onsets = np.linspace(4, TR * volumes - 12, count) + rng.uniform(-2, 2, count)
    trial_types = rng.permutation(np.resize(list(names), count))
    return pd.DataFrame({"onset": onsets.round(2), "duration": DURATION, "trial_type": trial_types})


def task_regressors(events, times=TIMES, delay=0.0):
    """Times × conditions in alphabetical order, under the canonical HRF at this `delay`."""
    columns = []
    for _, trials in events.groupby("trial_type"):
        condition = trials["onset"], trials["duration"]
        columns.append(manual.regressor(manual.canonical_hrf(), condition, times - delay))
    return np.column_stack(columns)


def simulated_signal(events, seed=0, locations=24, volumes=VOLUMES):
    """Volumes × locations. Each has its own baseline, noise level and effects of either sign."""
    rng = np.random.default_rng([seed, 1])
    task = task_regressors(events, manual.volume_times(TR, volumes))
    effects = np.random.default_rng(7).normal(0, 2, (task.shape[1], locations))
    noise = rng.normal(size=(volumes, locations)) * np.linspace(0.2, 0.5, locations)
    baseline = np.linspace(700, 1100, locations)
    return baseline * (1 + (task @ effects + noise) / 100)


def on_grid(values, shape=SHAPE):
    """A map, or volumes × locations, with the axes of a NIfTI file."""
    return values.T.reshape(*shape, *values.shape[:-1], order="F")


def write_run(folder, number=1, names="ab", volumes=VOLUMES, shape=SHAPE, empty=()):
    """Write a run that has no signal in the `empty` locations. Returns its image and its events."""
    events = events_table(number, names, volumes)
    signal = simulated_signal(events, number, np.prod(shape), volumes)
    signal[:, list(empty)] = 0
    bold = write_image(Path(folder, f"bold{number}.nii").absolute(), on_grid(signal, shape), TR)
    return str(bold), str(write_tsv(Path(folder, f"events{number}.tsv"), events))


def write_map(path, values, shape=SHAPE):
    return str(write_image(Path(path).absolute(), on_grid(np.asarray(values), shape)))


def options_of(**values):
    return OptionsInForce.of(values, FIRST_LEVEL_OPTIONS)


def prepared(*files, **values):
    """The checked runs of `write_run`'s files, and the options. `values` are inputs and options."""
    inputs = {
        "bold_files": [bold for bold, _ in files],
        "events_files": [events for _, events in files if events],
    }
    options = options_of(**values)
    return prepare_first_level(RunInputs.of(inputs | values), options), options


def series_in_memory(run, **values):
    return read_run(run, DataOptions(**values), Resources(), None)


def delayed_shape(*delays, starts=(0,)):
    """A learned shape that is the canonical HRF at a delay, for each stretch of a run."""
    times = np.linspace(-4, 36, 201)
    hrf = manual.canonical_hrf()
    responses = np.array([hrf.density(times - delay) for delay in delays])
    return SampledShape(times, responses, starts, whole_trial=False)


def assert_says(text, *phrases):
    """The text has each of the phrases, and not merely as a part of a longer word or number."""
    for phrase in phrases:
        assert re.search(rf"(?<!\w){re.escape(str(phrase))}(?!\w)", text), f"{phrase!r}: {text}"


@contextmanager
def refused(*phrases, code=ExitCode.BAD_DATA, kind=InputError):
    """The block raises just this `kind` of error, with these phrases and this exit code."""
    with pytest.raises(kind) as refusal:
        yield
    assert refusal.type is kind
    assert refusal.value.code == code
    assert_says(str(refusal.value), *phrases)
