"""nilearn at its best on the same job: AR(1), no reports, and images already loaded."""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for flag in ("--bold", "--events", "--confounds", "--contrast"):
        parser.add_argument(flag, nargs="+")
    for flag, kind in (("--mask", str), ("--tr", float), ("--out", Path)):
        parser.add_argument(flag, type=kind)
    given = parser.parse_args()
    images = [
        nib.Nifti1Image(np.asarray(i.dataobj), i.affine, i.header)
        for i in map(nib.load, given.bold)
    ]
    events, confounds = (
        paths and [pd.read_csv(p, sep="\t") for p in paths]
        for paths in (given.events, given.confounds)
    )
    model = FirstLevelModel(
        t_r=given.tr,
        slice_time_ref=0.5,
        hrf_model="spm",
        high_pass=1 / 128,
        mask_img=given.mask,
        reports=False,
    ).fit(images, events, confounds)
    given.out.mkdir()
    for number, contrast in enumerate(given.contrast):
        for name, image in model.compute_contrast(
            contrast.split("=")[-1], output_type="all"
        ).items():
            image.to_filename(given.out / f"{number}-{name}.nii.gz")
