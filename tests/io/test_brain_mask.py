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


def test_two_hemispheres_are_kept_and_a_great_loss_is_warned_of():
    study, image = Study(volumes=40), np.zeros((40, 20, 12))
    image[2:12, 4:16, 2:10] = image[20:29, 4:16, 2:10] = 1000
    noise = np.random.default_rng(0).normal(1, 0.01, (*image.shape, 40))
    for thin, is_warned in ((0, False), (1000, True)):
        image[31::2] = image[14:19:2] = thin
        data = (image[..., None] * noise).astype(np.float32)
        nib.Nifti1Image(data, np.diag([3, 3, 3, 1])).to_filename(study.bold[0])
        assert ("keeps only" in study.fit("--tr", 2, "--auto-mask", "brain")) == is_warned
        assert load("out/mask.nii.gz")[[6, 24], 10, 6].all()
