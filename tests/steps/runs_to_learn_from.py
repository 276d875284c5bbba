"""Runs of a few voxels with known responses, for the steps of learning, comparing and trials."""

from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.io.stored.provenance import Settings
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.steps.runs.gather import RunInputs
from nipype_dmopt.steps.runs.prepare import prepare_runs
from tests.helpers import load, write_image, write_tsv
from tests.reference import from_the_manual as manual

GRID = (4, 3, 2)
VOXELS = 24  # numbered as in a NIfTI file
TR = 1.7
VOLUMES = 83
DURATIONS = {"a": 1.3, "b": 3.1}
TYPICAL_DURATION = 2.2  # their median
BASELINE = 900 + 7.0 * np.arange(VOXELS)
DARK_VOLUME = -50.0 * (np.arange(VOLUMES) == 41)[:, None]  # a fault that reading a run warns of


def write_map(path, values, tr=0.0, grid=GRID):
    """Write one value or one row for each voxel."""
    values = np.asarray(values)
    on_grid = values.reshape(*grid, *values.shape[1:], order="F")
    return str(write_image(Path(path).absolute(), on_grid, tr))


def read_map(path):
    """Return one value or one row for each voxel."""
    values = load(path)
    return values.reshape(-1, *values.shape[3:], order="F")


def timing(seed, durations=DURATIONS, count=14):
    """Return the columns of an events table, with the conditions in a random order."""
    rng = np.random.default_rng(seed)
    names = rng.permutation(np.resize(list(durations), count))
    return {
        "onset": np.cumsum(rng.uniform(4, 13, count)).round(2),
        "duration": np.array([durations[name] for name in names]),
        "trial_type": names,
    }


def _by_voxel(values, condition):
    if isinstance(values, dict):
        values = values[condition]
    return np.broadcast_to(values, VOXELS)


def simulate(seed, events, heights=3.0, delays=0.0):
    """Return volumes × voxels, in percent, with noise of SD 0.3.

    `heights` and `delays` are numbers or have one for each voxel, and may be given by condition.
    """
    percent = np.random.default_rng([seed, 1]).normal(0, 0.3, (VOLUMES, VOXELS))
    times = manual.volume_times(TR, VOLUMES)
    names = np.asarray(events["trial_type"])
    for name in np.unique(names):
        trials = [np.asarray(events[column])[names == name] for column in ("onset", "duration")]
        voxel_heights = _by_voxel(heights, name)
        voxel_delays = _by_voxel(delays, name)
        for delay in np.unique(voxel_delays):
            course = manual.regressor(manual.canonical_hrf(), trials, times - delay)
            percent += np.outer(course, voxel_heights * (voxel_delays == delay))
    return percent


def instant_changes(events):
    """Return a time course that follows the events at once, as an artefact does: volumes × 1."""
    narrow = manual.double_gamma(0.0, -8, 32, delay=-4.7, width=0.1)
    narrow.scale = 10.0  # for an area of 1
    trials = (events["onset"], events["duration"])
    return manual.regressor(narrow, trials, manual.volume_times(TR, VOLUMES))[:, None]


def write_run(folder, seed, events=None, empty=(), added=0.0, grid=GRID, **truth):
    """Write a run that has no data in the `empty` voxels, and return its image and its events.

    `added` is any further signal, in percent.
    """
    if events is None:
        events = timing(seed)
    percent = simulate(seed, events, **truth) + added
    signal = BASELINE * (1 + percent / 100)
    signal[:, list(empty)] = 0
    bold = write_map(Path(folder, f"bold{seed}.nii"), signal.T, TR, grid)
    return bold, str(write_tsv(Path(folder, f"events{seed}.tsv"), events))


def inputs_of(files, **others):
    """Return the inputs of the runs that `write_run` wrote."""
    bold, events = zip(*files, strict=True)
    return RunInputs(bold_files=list(bold), events_files=list(events), **others)


def checked_runs(files, *groups):
    """Return the runs that `write_run` wrote as one subject's, under some groups of options."""
    return prepare_runs(inputs_of(files), OptionsInForce(*groups), strict=False)


def percent_of(run, voxels=slice(None)):
    """Return a run's data at some voxels, in percent of their means: volumes × voxels."""
    signal = read_map(run.bold[0])[voxels].T
    return manual.percent(signal, run.experiment.kept).astype(np.float32)


def true_hrf(times, delay=0.0):
    hrf = manual.canonical_hrf()
    return hrf.scale * hrf.density(np.asarray(times) - delay)


def true_trial(times, duration):
    """Return the canonical response to one trial."""
    return manual.regressor(manual.canonical_hrf(), ([0.0], [duration]), np.asarray(times))


def assert_alike(actual, expected, tolerance=1e-5):
    """Compare two records in all their fields, and numbers to within a share of the largest."""
    if isinstance(expected, Settings):
        assert actual.stored() == expected.stored()
    elif is_dataclass(expected):
        for field in fields(expected):
            assert_alike(getattr(actual, field.name), getattr(expected, field.name), tolerance)
    elif isinstance(expected, dict):
        assert list(actual) == list(expected)
        assert_alike(list(actual.values()), list(expected.values()), tolerance)
    elif isinstance(expected, list | tuple):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_alike(actual_item, expected_item, tolerance)
    elif isinstance(expected, float | np.floating | np.ndarray):
        assert np.shape(actual) == np.shape(expected)
        expected = np.asarray(expected, float)
        size = np.nanmax(np.abs(expected), initial=1e-3)
        assert_allclose(actual, expected, rtol=0, atol=tolerance * size)
    else:
        assert actual == expected


def assert_same_curve(actual, expected):
    """Compare two curves but for their bands, whose draws depend on the signs of eigenvectors."""
    assert_alike(actual, replace(expected, lower=actual.lower, upper=actual.upper))
    assert np.max(actual.upper - actual.lower) > 0


def refusal(function, *arguments, code=ExitCode.BAD_DATA, **keywords):
    """Return the message with which a call is refused."""
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    assert caught.value.code == code
    return str(caught.value)
