"""A run becomes the same array whether it comes whole or in chunks, to memory or to disk."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from nipype_dmopt.io.images import gather
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.series import read_series
from nipype_dmopt.io.images.smoothing import Blur
from nipype_dmopt.io.images.spaces import Grid
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.resources import Resources


def written(data, kind):
    if kind == "cifti":
        vertices = nib.cifti2.BrainModelAxis.from_surface(np.arange(60), 60, "CortexLeft")
        image = nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, 2, len(data)), vertices))
        image.to_filename(path := "bold.dtseries.nii")
    else:
        image = nib.Nifti1Image(data.T.reshape(3, 4, 5, -1, order="F"), np.eye(4))
        image.to_filename(path := "bold.nii.gz")
    return open_bold(path)


@pytest.mark.parametrize("kind", ["cifti", "nifti"])
@pytest.mark.parametrize("memory_gb", [None, 1e-6], ids=["memory", "disk"])
@pytest.mark.parametrize("chunk_bytes", [1000, 10**6])
def test_percent_signal_change_with_censored_ends(kind, memory_gb, chunk_bytes, monkeypatch):
    monkeypatch.setattr(gather, "_CHUNK_BYTES", chunk_bytes)
    data = np.random.default_rng(0).normal(1000, 10, (50, 60)).astype(np.float32)
    kept = ~np.isin(np.arange(50), [0, 20, 48, 49])
    data[:, 7], data[~kept] = 5.0, np.inf
    bold, resources = written(data, kind), Resources(2, memory_gb)
    series = read_series(bold, np.ones(60, bool), kept, DataOptions(), Path("spill"), resources)
    sound = np.delete(data, 7, axis=1).astype(float)
    expected = np.where(kept[:, None], 100 * (sound / sound[kept].mean(axis=0) - 1), 0)
    assert Path("spill").exists() == bool(memory_gb)
    assert_allclose(series.data[:, :], expected, atol=1e-4)


def test_the_blur_is_scipys_on_a_grid_of_several_blocks():
    rng, grid = np.random.default_rng(0), Grid((40, 19, 33), np.diag([2.0, 3.0, 2.5, 1]))
    inner = np.zeros(grid.shape, bool)
    inner[3:, 2:-4, :-5] = True
    targets = np.flatnonzero(inner.ravel("F") & (rng.random(grid.size) < 0.5))
    blur = Blur(grid, np.arange(grid.size), targets, 7.0)
    for values in rng.standard_normal((2, grid.size), np.float32):
        sds = 7.0 / np.sqrt(8 * np.log(2)) / np.array([2.0, 3.0, 2.5])
        expected = ndimage.gaussian_filter(grid.unflatten(values), sds).ravel("F")[targets]
        assert_allclose(blur(values), expected, atol=1e-6)
