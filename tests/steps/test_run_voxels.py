"""Reading a run's voxels, keeping them on disk, and the locations that runs share."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import ExitCode
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.spaces import MaskedSpace, Surface
from nipype_dmopt.io.images.streams.disk_array import DiskArray
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.runs import KeptSeries
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.runs import voxels
from nipype_dmopt.steps.runs.copies import signature_of
from tests.helpers import write_image
from tests.reference import from_the_manual as manual

from .tiny_runs import (
    SHAPE,
    TR,
    VOLUMES,
    assert_says,
    events_table,
    on_grid,
    prepared,
    refused,
    series_in_memory,
    simulated_signal,
    write_map,
    write_run,
)

SIGNAL = simulated_signal(events_table(1), 1)  # that of the first run
MASK = np.arange(24) % 5 != 1
LABELS = np.arange(24) // 9 + 1
SCANT_MEMORY = Resources(memory_gb=1e-6)


@pytest.fixture(scope="module")
def masked_run(tmp_path_factory):
    """Its first two volumes are censored, and its mask includes the empty location 3."""
    folder = tmp_path_factory.mktemp("masked")
    mask = write_map(folder / "mask.nii", MASK)
    return prepared(write_run(folder, empty=[3]), mask_files=mask, dummy_scans=2)[0][0]


@pytest.fixture
def faulty_run():
    """Its volume 40 is dark, and its location 7 is constant."""
    files = write_run(".")
    signal = SIGNAL.copy()
    signal[40] *= 0.5
    signal[:, 7] = 900
    write_image(Path(files[0]), on_grid(signal), TR)
    return prepared(files)[0][0]


def test_a_run_is_read_within_its_mask_in_percent_of_the_kept_volumes_mean(masked_run):
    series = series_in_memory(masked_run)
    locations = np.setdiff1d(np.flatnonzero(MASK), 3)
    kept = np.arange(VOLUMES) >= 2
    assert_array_equal(series.masked_space.locations, locations)
    assert_allclose(series.data[kept], manual.percent(SIGNAL[:, locations], kept)[kept], atol=1e-4)
    assert series.signature == signature_of(series)
    assert not series.has_fault


def test_an_atlas_averages_within_the_runs_mask_and_for_a_study_within_none():
    mask = write_map("mask.nii", MASK)
    atlas = write_map("atlas.nii", LABELS)
    (run,), options = prepared(write_run("."), mask_files=mask, atlas=atlas)
    means = [SIGNAL[:, MASK & (label == LABELS)].mean() for label in (1, 2, 3)]
    assert_allclose(series_in_memory(run, atlas=atlas).mean, means, 1e-5)
    bold = open_bold(run.bold)
    assert voxels.as_analysed(bold, options[DataOptions]).space.names == ("1", "2", "3")
    assert voxels.as_analysed(bold, DataOptions()) is bold


def test_volumes_that_were_cut_go_back_on_the_clock():
    np.savetxt("cut.txt", np.isin(np.arange(VOLUMES + 2), [11, 50]), "%d")
    (run,), _ = prepared(write_run("."), outlier_files="cut.txt")
    assert voxels.open_run(run).volumes == VOLUMES + 2


@pytest.mark.parametrize("scaling", ["percent", "none"])
def test_a_fault_is_named_after_the_readers_own_warnings(faulty_run, scaling):
    series = series_in_memory(faulty_run, scaling=scaling)
    assert series.has_fault is True
    constant_note, fault_note = series.notes
    assert_says(constant_note, "constant")
    assert_says(fault_note, faulty_run.bold[0], "40")


@pytest.mark.parametrize("resources", [Resources(), SCANT_MEMORY], ids=["memory", "disk"])
def test_a_kept_run_comes_back_whole(faulty_run, resources):
    options = DataOptions(scaling="none")
    expected = series_in_memory(faulty_run, scaling="none")
    record, data_file = voxels.read_and_keep(faulty_run, options, resources, Path("kept"))
    assert set(Path("kept").iterdir()) == {record, data_file}
    assert read_record(record, KeptSeries).options == options
    with voxels.series_of(faulty_run, DataOptions(), Resources(), None, record) as series:
        assert_array_equal(series.data[:, :], expected.data)
    assert_array_equal(series.mean, expected.mean)
    assert_array_equal(series.masked_space.locations, expected.masked_space.locations)
    assert series.masked_space.space.shape == SHAPE
    assert series.notes == expected.notes
    assert series.has_fault
    assert series.signature == expected.signature


def test_a_run_may_be_kept_in_a_folder_that_exists(masked_run):
    record, _ = voxels.read_and_keep(masked_run, DataOptions(), Resources(), Path())
    assert not voxels.kept_series(masked_run, record).has_fault


def test_data_that_do_not_fit_lie_in_the_folder_until_the_block_ends(masked_run):
    with voxels.series_of(masked_run, DataOptions(), SCANT_MEMORY, Path()) as series:
        assert isinstance(series.data, DiskArray)
        assert list(Path().iterdir()) == [series.data.path]
    assert list(Path().iterdir()) == []
    with voxels.series_of(masked_run, DataOptions(), SCANT_MEMORY, None) as series:
        assert isinstance(series.data, np.ndarray)
    assert voxels.kept_series(masked_run, series) is series


def test_runs_share_the_locations_that_all_have():
    first = MaskedSpace(Surface(9), np.array([1, 2, 5, 8]))
    shared = voxels.shared_by_runs(first, [first.locations, np.array([0, 2, 8])])
    assert shared.space is first.space
    assert_array_equal(shared.locations, [2, 8])
    with refused("The runs share no voxel", "alignment."):
        voxels.shared_by_runs(first, [first.locations, np.array([0, 3])])


def test_subjects_share_locations_of_the_space_that_is_analysed(masked_run):
    options = DataOptions(atlas=write_map("atlas.nii", LABELS), surface="mesh.gii")
    shared = voxels.shared_region(masked_run.bold, options, [np.array([0, 2]), np.array([1, 2])])
    assert shared.space.size == 3
    assert_array_equal(shared.locations, [2])
    assert shared.meshes == options.surface
    with refused("The subjects share no voxel", "alignment."):
        voxels.shared_region(masked_run.bold, options, [np.array([0]), np.array([1])])


def test_only_a_correction_by_clusters_needs_neighbours(masked_run):
    regions = DataOptions(atlas=write_map("atlas.nii", LABELS))
    by_clusters = LowRankOptions(correction="cluster")
    voxels.require_neighbours(masked_run, OptionsInForce(by_clusters))
    voxels.require_neighbours(masked_run, OptionsInForce(regions))
    with refused("--correction cluster", code=ExitCode.USAGE):
        voxels.require_neighbours(masked_run, OptionsInForce(by_clusters, regions))


def with_length(run, volumes):
    return replace(run, experiment=replace(run.experiment, kept=np.ones(volumes, bool)))


def test_the_size_is_the_longest_runs_in_float32_within_the_first_mask_or_half_the_grid(masked_run):
    two_masks = (*masked_run.masks, write_map("small.nii", np.arange(24) < 4))
    runs = [replace(masked_run, masks=two_masks), with_length(masked_run, 131)]
    assert voxels.data_gb(runs) * 2**30 == pytest.approx(4 * MASK.sum() * 131)
    assert voxels.data_gb([replace(masked_run, masks=())]) * 2**30 == pytest.approx(
        4 * 12 * VOLUMES
    )


@pytest.mark.parametrize(("free_bytes", "has_room"), [(110_000, False), (111_000, True)])
def test_a_study_may_take_a_fifth_of_the_free_space(masked_run, monkeypatch, free_bytes, has_room):
    """Three runs of 19 locations and 97 volumes take 22,116 bytes."""
    monkeypatch.setattr(shutil, "disk_usage", {Path(): SimpleNamespace(free=free_bytes)}.get)
    assert voxels.has_room_for([masked_run] * 3, Path()) == has_room


@pytest.mark.parametrize(("n_runs", "has_room"), [(1279, True), (1280, False)])
def test_a_study_may_take_under_ten_gigabytes(masked_run, monkeypatch, n_runs, has_room):
    """A run of 16 locations and 2¹⁷ volumes takes 1/128 GB."""
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**50))
    masks = (write_map("mask.nii", np.arange(24) < 16),)
    run = with_length(replace(masked_run, masks=masks), 2**17)
    assert voxels.has_room_for([run] * n_runs, Path()) == has_room
