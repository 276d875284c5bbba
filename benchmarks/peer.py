"""nilearn at its best on the same job: AR(1), no reports, and images already loaded."""

import argparse
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix, run_glm


def tables(paths):
    return paths and [pd.read_csv(path, sep="\t") for path in paths]


def fit_and_write(given, bold, events, mask, out):
    images = [
        nib.Nifti1Image(np.asarray(i.dataobj), i.affine, i.header) for i in map(nib.load, bold)
    ]
    model = FirstLevelModel(
        t_r=given.tr,
        slice_time_ref=0.5,
        hrf_model="spm",
        high_pass=1 / 128,
        mask_img=mask,
        smoothing_fwhm=given.smoothing_fwhm,
        reports=False,
    ).fit(images, tables(events), tables(given.confounds))
    out.mkdir(parents=True)
    for number, contrast in enumerate(given.contrast):
        weights = contrast.split("=")[-1]
        if terms := {name: float(w) for w, name in re.findall(r'([-+][\d.]+)\*"(\w+)"', weights)}:
            weights = [
                np.array([terms.get(name, 0) for name in design])
                for design in model.design_matrices_
            ]
        for name, image in model.compute_contrast(weights, output_type="all").items():
            image.to_filename(out / f"{number}-{name}.nii.gz")


def fit_cifti(given):
    data = np.asarray(nib.load(given.bold[0]).dataobj)
    (events,) = tables(given.events)
    (confounds,) = tables(given.confounds)
    times = given.tr * (np.arange(len(data)) + 0.5)
    design = make_first_level_design_matrix(
        times, events, "spm", high_pass=1 / 128, add_regs=confounds
    )
    run_glm(100 * (data / data.mean(axis=0) - 1), design.to_numpy())
    given.out.mkdir()


def fit_study(given):
    """Each subject's runs together and alone, as we write them."""
    for folder in sorted(given.study.glob("sub-*/func")):
        bold, events, masks = (
            sorted(folder.glob(f"*_{kind}.*")) for kind in ("bold", "events", "mask")
        )
        for index, part in enumerate([slice(None), *(slice(i, i + 1) for i in range(len(bold)))]):
            fit_and_write(
                given,
                bold[part],
                events[part],
                masks[0],
                given.out / folder.parent.name / str(index),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for flag in ("--bold", "--events", "--confounds", "--contrast"):
        parser.add_argument(flag, nargs="+")
    for flag, kind in (
        ("--mask", str),
        ("--tr", float),
        ("--smoothing-fwhm", float),
        ("--study", Path),
        ("--out", Path),
    ):
        parser.add_argument(flag, type=kind)
    given = parser.parse_args()
    if given.study:
        fit_study(given)
    elif given.bold[0].endswith(".dtseries.nii"):
        fit_cifti(given)
    else:
        fit_and_write(given, given.bold, given.events, given.mask, given.out)
