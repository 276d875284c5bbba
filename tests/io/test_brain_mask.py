"""--auto-mask brain leaves out the scalp and the eyes."""

import nibabel as nib
import numpy as np
import pytest

from tests.helpers import Study, load


@pytest.mark.parametrize("slab", [slice(None), slice(11, 14), slice(12, 13)])
def test_a_head_with_a_scalp_that_touches_the_brain(slab):
    study, grid = Study(volumes=40), np.indices((40, 40, 25)).T
    radius = np.linalg.norm((grid - [20, 20, 12]) * [4, 4, 6], axis=-1).T
    brain, scalp = radius < 56, (radius > 64) & (radius < 72)
    head = 1000.0 * brain + 700 * scalp + 20
    head[radius < 12] = 150  # a dark lesion
    head[20, :8, 12] = 900  # a vein through the skull
    data = head[:, :, slab, None] * np.random.default_rng(0).normal(1, 0.01, (40, 40, 1, 40))
    nib.Nifti1Image(data.astype(np.float32), np.diag([4, 4, 6, 1])).to_filename(study.bold[0])
    study.fit("--tr", 2)
    assert load("out/mask.nii.gz")[scalp[:, :, slab]].all()
    study.fit("--tr", 2, "--auto-mask", "brain")
    mask = load("out/mask.nii.gz") > 0
    assert not mask[scalp[:, :, slab]].any() and mask[brain[:, :, slab]].all()
