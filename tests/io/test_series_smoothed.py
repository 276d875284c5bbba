"""Masking, smoothing and scaling a run, against SciPy's filter and dense weights."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.bold import Bold
from nipype_dmopt.io.images.headers import HeaderTime
from nipype_dmopt.io.images.in_memory import ArrayImage
from nipype_dmopt.io.images.series import read_series
from nipype_dmopt.io.images.smoothing import Blur, surface_weights
from nipype_dmopt.io.images.spaces import Grid, Surface
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.resources import Resources
from tests.helpers import AFFINE

from . import small_cifti

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = Grid((13, 5, 4), AFFINE)
VOXEL_SIZES = np.array([2.5, 3.0, 3.5])
FWHM_IN_SDS = np.sqrt(8 * np.log(2))
KEPT = ~np.isin(np.arange(14), [0, 6, 7, 8, 13])
MASK = np.zeros(GRID.shape, bool)
MASK[5:9, 1:, :3] = np.random.default_rng(0).random((4, 4, 3)) > 0.2


@dataclass(frozen=True)
class RunInThrees(Bold):
    """A run that comes three volumes at a time, as a large one would, and counts its readings."""

    readings: list = field(default_factory=list)

    def chunks(self, locations, rows, *, threaded=False):
        self.readings.append(locations)
        return super().chunks(locations, 3, threaded=threaded)


def opened(data, space=GRID):
    image = ArrayImage(data, space)
    return RunInThrees(("run",), (image,), space, (data.shape[-1],), HeaderTime())


def noisy_run(shape, volumes=14):
    rng = np.random.default_rng(1)
    data = rng.uniform(600, 1400, (*shape, 1)) + rng.normal(0, 15, (*shape, volumes))
    return data.astype(np.float32)


def assert_scaled(series, smoothed, scaling, kept=KEPT):
    """`smoothed` is volumes × the locations that should be analysed."""
    mean = smoothed[kept].mean(axis=0)
    expected = smoothed
    if scaling == "percent":
        expected = 100 * (smoothed / mean - 1)
    assert series.data[:, :].dtype == np.float32
    assert series.mean.dtype == np.float32
    assert_allclose(series.mean, mean, rtol=1e-5)
    assert_allclose(series.data[:, :], np.where(kept[:, None], expected, 0), rtol=1e-5, atol=1e-4)


def smoothed_over_sound_voxels(data, kept, fwhm):
    """Volumes × all voxels, and whether each voxel is sound."""
    values = data[..., kept]
    is_sound = np.isfinite(values).all(axis=3) & (values != values[..., :1]).any(axis=3)
    sds = np.divide(fwhm, FWHM_IN_SDS) / VOXEL_SIZES
    sound_data = np.where(is_sound[..., None], data, 0).astype(float)
    summed = ndimage.gaussian_filter(sound_data, sds, axes=(0, 1, 2))
    weight = ndimage.gaussian_filter(1.0 * is_sound, sds)
    smoothed = summed / np.where(is_sound, weight, 1)[..., None]
    return smoothed.reshape(GRID.size, -1, order="F").T, is_sound.ravel("F")


@pytest.mark.parametrize("scaling", ["percent", "none"])
@pytest.mark.parametrize("fwhm", [0.0, 4.3, (3.1, 6.7, 0.0)])
def test_a_volume_is_smoothed_over_its_sound_voxels_in_and_around_the_mask(fwhm, scaling):
    data = noisy_run(GRID.shape)
    data[4, 2, 1] = 870.0
    data[6, 2, 1] = 1.0
    data[7, 3, 2, 1] = np.nan
    data[7, 1, 0] = 0.0
    data[..., ~KEPT] = np.nan
    bold = opened(data)
    options = DataOptions(smoothing_fwhm=fwhm, scaling=scaling)
    series = read_series(bold, MASK.ravel("F"), KEPT, options, None, Resources())
    smoothed, is_sound = smoothed_over_sound_voxels(data, KEPT, fwhm)
    locations = np.flatnonzero(MASK.ravel("F") & is_sound)
    assert series.masked_space.locations.tolist() == locations.tolist()
    assert_scaled(series, smoothed[:, locations], scaling)
    assert f"left out {MASK.sum() - len(locations)} constant" in series.notes[0]
    assert len(bold.readings) == 1


@pytest.mark.parametrize(
    ("volumes", "value", "first_kept", "n_readings"),
    [
        (slice(10, 11), np.inf, 0, 2),
        (slice(0, 3), 930.0, 0, 2),
        (slice(0, 3), 0.0, 0, 1),
        (slice(0, 14), 930.0, 2, 2),
        (slice(0, 3), 930.0, 2, 1),
    ],
    ids=["breaks late", "varies late", "starts empty", "constant, unseen", "one volume to judge"],
)
def test_a_run_is_read_again_only_if_its_first_volumes_misled_the_smoothing(
    volumes, value, first_kept, n_readings
):
    data = noisy_run(GRID.shape)
    data[4, 2, 1, volumes] = value
    kept = np.arange(14) >= first_kept
    bold = opened(data)
    options = DataOptions(smoothing_fwhm=4.3)
    series = read_series(bold, MASK.ravel("F"), kept, options, None, Resources())
    smoothed, _ = smoothed_over_sound_voxels(data, kept, 4.3)
    assert_scaled(series, smoothed[:, MASK.ravel("F")], "percent", kept)
    assert len(bold.readings) == n_readings


def test_the_automatic_mask_is_of_the_kept_volumes_and_a_given_one_keeps_dark_voxels():
    data = noisy_run(GRID.shape)
    data[~MASK] *= 0.05
    data[6, :, :, 0] = 0.0  # which is censored
    automatic = read_series(opened(data), None, KEPT, DataOptions(), None, Resources())
    assert automatic.masked_space.locations.tolist() == np.flatnonzero(MASK.ravel("F")).tolist()
    everywhere = np.ones(GRID.size, bool)
    given = read_series(opened(data), everywhere, KEPT, DataOptions(), None, Resources())
    assert_scaled(given, data.reshape(GRID.size, -1, order="F").T.astype(float), "percent")


def test_values_that_vary_by_less_than_one_are_sound():
    data = noisy_run((9,)) / 1e4
    series = read_series(opened(data, Surface(9)), None, KEPT, DataOptions(), None, Resources())
    assert_scaled(series, data.T.astype(float), "percent")


def test_values_at_the_ends_of_float32_overflow_nothing_and_bring_no_warning_from_numpy():
    data = noisy_run((9,))
    data[2] = np.inf
    data[5] *= 2e35
    data[7, KEPT] /= 1e3
    data[7, ~KEPT] = 3e38
    bold = Bold(("run",), (ArrayImage(data, Surface(9)),), Surface(9), (14,), HeaderTime())
    series = read_series(bold, None, KEPT, DataOptions(), Path("spill"), Resources())
    assert not Path("spill").exists()
    assert_scaled(series, np.delete(data, 2, axis=0).T.astype(float), "percent")


@pytest.mark.parametrize(
    ("spare_bytes", "spill", "is_on_disk"),
    [(0, Path("spill"), False), (-1, Path("spill"), True), (-1, None, False)],
)
def test_a_run_goes_to_disk_if_it_needs_over_half_of_the_memory(spare_bytes, spill, is_on_disk):
    data = noisy_run((9,))
    data[4] = 0.0
    resources = Resources(memory_gb=(2 * data.nbytes + spare_bytes) / 2**30)
    series = read_series(opened(data, Surface(9)), None, KEPT, DataOptions(), spill, resources)
    assert Path("spill").exists() == is_on_disk
    assert_scaled(series, np.delete(data, 4, axis=0).T.astype(float), "percent")


def test_a_run_that_fits_neither_in_memory_nor_on_the_disk_is_refused(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=10**6))
    bold = opened(np.broadcast_to(np.float32(1), (21_000, 25_000)), Surface(21_000))
    kept = np.ones(25_000, bool)
    with pytest.raises(InputError, match="needs 2.1 GB.* free in work.*--work-dir") as refusal:
        read_series(bold, None, kept, DataOptions(), Path("work/spill"), Resources(memory_gb=0.3))
    assert refusal.value.code == 73


@pytest.mark.parametrize("fwhm", [(9.7, 0.0, 5.3), 31.0])
def test_a_blur_between_two_boxes_is_scipys_even_where_it_outreaches_the_grid(fwhm):
    grid = Grid((37, 5, 4), AFFINE)
    volume = np.zeros(grid.shape)
    volume[2:36, 1:, :3] = np.random.default_rng(2).uniform(1, 2, (34, 4, 3))
    is_target = np.zeros(grid.shape, bool)
    is_target[3:35:2, 2:4, 1:3] = True
    sources = np.flatnonzero(volume.ravel("F"))
    targets = np.flatnonzero(is_target.ravel("F"))
    blurred = Blur(grid, sources, targets, fwhm)(volume.ravel("F")[sources])
    expected = ndimage.gaussian_filter(volume, np.divide(fwhm, FWHM_IN_SDS) / VOXEL_SIZES)
    assert blurred.dtype == np.float32
    assert_allclose(blurred, expected.ravel("F")[targets], rtol=1e-5)


def dense_weights(is_source, sd):
    """Sources × sources: Gaussians along each mesh, and by distance within each nucleus."""

    def in_space(voxels, locations):
        points = voxels[is_source[locations]] * VOXEL_SIZES
        return np.exp(-0.5 * (cdist(points, points) / sd) ** 2)

    def along(mesh, vertices, locations):
        if not is_source[locations].any():
            return np.empty((0, 0))
        return mesh.kernel(vertices[is_source[locations]], sd).toarray()

    weights = linalg.block_diag(
        in_space(small_cifti.THALAMUS_VOXELS, small_cifti.THALAMUS),
        along(small_cifti.LEFT_MESH, small_cifti.LEFT_VERTICES, small_cifti.LEFT),
        along(small_cifti.RIGHT_MESH, small_cifti.RIGHT_VERTICES, small_cifti.RIGHT),
        in_space(small_cifti.CAUDATE_VOXELS, small_cifti.CAUDATE),
    )
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "left_out",
    [[1, 9, 20], [*small_cifti.LEFT, *small_cifti.CAUDATE], small_cifti.THALAMUS],
    ids=["a few", "two structures", "the first structure"],
)
def test_grayordinates_are_smoothed_within_each_structure(left_out):
    is_source = ~np.isin(np.arange(25), left_out)
    space = small_cifti.cifti_run().space
    weights = surface_weights(space, np.flatnonzero(is_source), 2.3, small_cifti.write_meshes())
    assert_allclose(weights.toarray(), dense_weights(is_source, 2.3), atol=1e-6)


@pytest.mark.parametrize("scaling", ["percent", "none"])
def test_a_surface_is_smoothed_over_the_sound_locations_in_its_mask_alone(scaling):
    data = noisy_run((25,), volumes=70).T
    kept = np.resize(KEPT, 70)
    data[:, 8] = 0.0
    data[:, 17] -= data[kept, 17].mean()  # sound, but it has no baseline for percentages
    mask = ~np.isin(np.arange(25), [2, 11])
    options = DataOptions(smoothing_fwhm=5.9, surface=small_cifti.write_meshes(), scaling=scaling)
    series = read_series(small_cifti.cifti_run(data), mask, kept, options, None, Resources())
    is_source = mask & (np.arange(25) != 8)
    smoothed = data[:, is_source] @ dense_weights(is_source, 5.9 / FWHM_IN_SDS).T
    is_analysed = np.ones(is_source.sum(), bool)
    if scaling == "percent":
        is_analysed = np.flatnonzero(is_source) != 17
    assert series.masked_space.locations.tolist() == np.flatnonzero(is_source)[is_analysed].tolist()
    assert_scaled(series, smoothed[:, is_analysed], scaling, kept)
