"""The rules of NIfTI, CIFTI and GIFTI headers."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from nipype_dmopt.io.images.bold import open_bold
from tests.datasets import surface_file
from tests.helpers import assert_same, statmap

Z = "out/contrast-a_stat-z_statmap"


@pytest.mark.parametrize(("unit", "factor"), [("micron", 1000), ("meter", 0.001)])
def test_spatial_units(study, unit, factor):
    expected, image = study.z("--smoothing-fwhm", 6), nib.load(study.bold[0])
    image = nib.Nifti1Image(image.get_fdata(), np.diag([factor] * 3 + [1]) @ image.affine)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(study.bold[0])
    assert_same(study.z("--smoothing-fwhm", 6, "--tr", 2), expected, 1e-3)
    written = nib.load(f"{Z}.nii.gz")
    assert written.header.get_xyzt_units()[0] == unit
    assert_same(written.affine, image.affine)


@pytest.mark.parametrize("tail", [b"\0" * 512, b"\n", b"some trailing words"])
def test_an_intact_gzip_of_two_members_with_trailing_bytes(study, tail):
    expected, raw = study.z(), gzip.decompress(study.bold[0].read_bytes())
    study.bold[0].write_bytes(gzip.compress(raw[:5000]) + gzip.compress(raw[5000:]) + tail)
    assert_same(study.z(), expected)


def test_time_on_the_fifth_axis_and_a_time_offset(study):
    expected, affine = study.z("--slice-time-ref", 0.2), nib.load(study.bold[0]).affine
    image = nib.Nifti1Image(study.data[0][:, :, :, None].astype(np.float32), affine)
    image.header["toffset"] = 0.4
    image.to_filename(study.bold[0])
    assert_same(study.z("--tr", 2), expected)


def test_surfaces_time_axes_and_names(study):
    data = study.data[0].reshape(120, -1).T
    image = nib.load(surface_file(data, "run.func.gii"))
    image.meta["TimeStep"] = "2.0e3"
    image.to_filename("step.func.gii")
    assert open_bold("step.func.gii").time.step == 2
    study.bold = [surface_file(data, "run.dtseries.nii")]
    study.fit()
    assert list(nib.load(f"{Z}.dscalar.nii").header.get_axis(0).name) == ["contrast-a_stat-z"]
    axes = nib.cifti2.SeriesAxis(0, 2, 100, "hertz"), nib.load(study.bold[0]).header.get_axis(1)
    nib.Cifti2Image(data, axes).to_filename("hertz.dtseries.nii")
    study.bold = ["hertz.dtseries.nii"]
    study.refuses("no repetition time")


def test_intents_and_the_tr_of_a_run_from_3d_files(study):
    volumes = nib.four_to_three(nib.load(study.bold[0]))
    study.bold = [Path(f"v{i:03}.nii") for i in range(100)]
    list(map(nib.save, volumes, study.bold))
    study.fit("--tr", 2, "--export", "feat")
    assert nib.load(f"{Z}.nii.gz").header.get_intent()[0] == "z score"
    assert nib.load("out/contrast-a_stat-t_statmap.nii.gz").header.get_intent()[:2] == (
        "t test",
        (94,),
    )
    assert nib.load("out/run-1.feat/filtered_func_data.nii.gz").header.get_zooms()[3] == 2
    assert statmap("out", "a").any()
