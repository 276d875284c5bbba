"""How `--denoise` counts, learns and records its columns; see "Noise regressors" in the methods."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.glm import denoise
from nipype_dmopt.io.images.series import Series
from nipype_dmopt.io.images.spaces import MaskedSpace, Surface
from nipype_dmopt.options.first_level import DenoiseOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.runs.denoise import add_noise_columns, check_denoising, denoised
from nipype_dmopt.steps.runs.voxels import kept_series
from tests.helpers import write_tsv

from .tiny_runs import (
    VOLUMES,
    assert_says,
    events_table,
    options_of,
    prepared,
    refused,
    series_in_memory,
    simulated_signal,
    write_run,
)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two runs. Each has five columns: two conditions, two cosines and a constant."""
    folder = tmp_path_factory.mktemp("runs")
    return prepared(write_run(folder, 1), write_run(folder, 2))[0]


def with_dof(run, dof):
    kept = np.arange(VOLUMES) < dof + 5
    return replace(run, experiment=replace(run.experiment, kept=kept))


def series_at(locations, number):
    """Data for the run of this `number`, with two sources of noise that its locations share."""
    rng = np.random.default_rng(number)
    signal = simulated_signal(events_table(number), number, 520)
    shared_noise = rng.normal(size=(VOLUMES, 2)) @ rng.normal(0, 9, (2, 520))
    data = (signal + shared_noise)[:, locations].astype(np.float32)
    return Series(data, MaskedSpace(Surface(520), locations), data.mean(axis=0), [])


def added(runs, n_locations, **options):
    series = [series_at(np.arange(n_locations), number + 1) for number in range(len(runs))]
    return add_noise_columns(runs, series, options_of(noise_model="ols", **options))


def facts_of(run):
    return run.settings.runs[0]


def test_auto_needs_sixty_degrees_of_freedom_in_a_lone_run(runs):
    auto = DenoiseOptions("auto")
    check_denoising([with_dof(runs[0], 60)], auto)
    check_denoising([with_dof(run, 59) for run in runs], auto)
    with refused(runs[0].bold[0], "too short for --denoise auto", "Give more runs"):
        check_denoising([with_dof(runs[0], 59)], auto)


def test_a_number_of_columns_may_take_half_of_any_runs_degrees_of_freedom(runs):
    check_denoising([runs[0], with_dof(runs[1], 34)], DenoiseOptions("17"))
    with refused("--denoise 17", "33 degrees of freedom", runs[1].bold[0]):
        check_denoising([runs[0], with_dof(runs[1], 33)], DenoiseOptions("17"))


def test_each_column_needs_eight_shared_locations(runs):
    assert len(facts_of(added(runs[:1], 24, denoise=3)[0]).noise_columns) == 3
    with refused("--denoise 3 needs 24 locations", "there are 23"):
        added(runs, 23, denoise=3)


@pytest.mark.parametrize("asked", ["3", "auto"])
def test_the_columns_are_each_runs_components_in_the_shared_locations(runs, asked):
    runs = [runs[0], with_dof(runs[1], 47)]  # which affords five components
    series = [series_at(np.arange(0, 470), 1), series_at(np.arange(37, 520), 2)]
    shared_data = [series[0].data[:, 37:], series[1].data[:, : 470 - 37]]
    tasks = denoise.task_columns([run.experiment for run in runs])
    samples = []
    for run, data, task in zip(runs, shared_data, tasks, strict=True):
        samples.append(denoise.Sample.of(data, run.experiment, task, NoiseOptions("ols")))
    pools = denoise.noise_pools(samples)
    components = [sample.components(pool, 5) for sample, pool in zip(samples, pools, strict=True)]
    count = 3
    scores = None
    if asked == "auto":
        z = denoise.replicated_z(samples, components)
        count = denoise.best_count(z)
        scores = pytest.approx(z, abs=1e-3)
        assert 0 < count < 5

    results = add_noise_columns(runs, series, options_of(denoise=asked, noise_model="ols"))
    names = [f"denoise_{number + 1}" for number in range(count)]
    for result, run, expected in zip(results, runs, components, strict=True):
        nuisance = pd.DataFrame(result.experiment.nuisance)
        assert list(nuisance) == [*names, *run.experiment.nuisance]
        assert_allclose(nuisance[names], expected[:, :count], atol=1e-2)
        assert facts_of(result).noise_columns == names
        assert facts_of(result).denoise_z == scores
        assert result.settings.options[DenoiseOptions].denoise == asked
        assert result.notes == ()


def test_auto_tries_up_to_twelve_columns_in_over_four_hundred_locations():
    (run,), _ = prepared(write_run(".", volumes=115), high_pass=0)
    data = simulated_signal(events_table(1, volumes=115), 1, 401, 115).astype(np.float32)
    series = Series(data, MaskedSpace(Surface(401), np.arange(401)), data.mean(axis=0), [])
    (result,) = add_noise_columns([run], [series], options_of(denoise="auto", noise_model="ols"))
    assert len(facts_of(result).denoise_z) == 1 + 12
    assert result.notes == ()


@pytest.mark.parametrize(
    ("asked", "names", "remedy"),
    [("auto", [], "none were chosen"), ("1", ["denoise_1"], "Leave out --denoise")],
)
def test_four_hundred_locations_are_too_few_to_be_safe(runs, asked, names, remedy):
    noted = [replace(run, notes=("Earlier.",)) for run in runs]
    for result in added(noted, 400, denoise=asked):
        assert facts_of(result).noise_columns == names
        assert facts_of(result).denoise_z is None
        assert list(result.experiment.nuisance) == [*names, "drift_1", "drift_2", "constant"]
        assert result.settings.options[DenoiseOptions].denoise == asked
        earlier_note, note = result.notes
        assert earlier_note == "Earlier."
        assert_says(note, "regions or a small mask", remedy)


def test_named_regions_are_unsafe_however_many(runs):
    table = write_tsv("regions.tsv", {"left": np.arange(VOLUMES), "right": np.arange(VOLUMES)})
    (result,) = added([replace(runs[0], bold=(str(table),))], 450, denoise="auto")
    assert_says(result.notes[0], "none were chosen")


def test_a_noise_column_takes_no_other_columns_name():
    (run,), _ = prepared(write_run(".", names=["denoise_1"]))
    wave = np.sin(np.arange(VOLUMES))
    nuisance = {"denoise_3": wave**2, **run.experiment.nuisance}
    experiment = replace(run.experiment, regressors={"denoise_2": wave}, nuisance=nuisance)
    (result,) = added([replace(run, experiment=experiment)], 40, denoise=4)
    assert facts_of(result).noise_columns == ["denoise_1_", "denoise_2_", "denoise_3_", "denoise_4"]


def test_data_are_stored_only_to_learn_columns_or_on_request(runs):
    folder = Path("work", "deep")
    with denoised(runs, options_of(), Resources(), folder) as pairs:
        assert pairs == [(runs[0], None), (runs[1], None)]
    with denoised(runs, options_of(scaling="none"), Resources(), folder, keep=True) as pairs:
        for run, (same_run, kept) in zip(runs, pairs, strict=True):
            assert same_run is run
            assert kept.resolve().is_relative_to(folder.resolve())
            expected = series_in_memory(run, scaling="none")
            assert_array_equal(kept_series(run, kept).data[:, :], expected.data)
    assert list(folder.iterdir()) == []


def test_columns_are_learned_once_and_from_the_data_that_were_stored(runs):
    options = options_of(denoise=2, noise_model="ols")
    with denoised(runs[:1], options, Resources(), Path("work")) as ((run, kept),):
        assert facts_of(run).noise_columns == ["denoise_1", "denoise_2"]
        with denoised([run], options, Resources(), Path("work")) as pairs:
            assert pairs == [(run, None)]
        with denoised(runs[:1], options, Resources(), Path("work"), kept=[kept]) as pairs:
            ((again, same_file),) = pairs
    assert same_file == kept
    assert_allclose(again.experiment.other_columns, run.experiment.other_columns, atol=1e-4)


def test_runs_are_checked_before_columns_are_learned(runs):
    with refused("over half"), denoised(runs, options_of(denoise=47), Resources(), Path("work")):
        pass
