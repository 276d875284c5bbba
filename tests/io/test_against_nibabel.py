"""Our streaming reader gives what nibabel gives, and says what nibabel would have said."""

import gzip
import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nipype_dmopt.io.files import fingerprint
from nipype_dmopt.io.images.bold import open_bold
from tests.helpers import Study, assert_same, load, statmap

KINDS = [
    *((kind, end) for kind in (nib.Nifti1Image, nib.Nifti2Image) for end in ("", ".gz", ".bz2")),
    *((kind, end) for kind in (nib.Nifti1Pair, nib.Spm2AnalyzeImage) for end in ("", ".gz")),
]


@given(
    kind=st.sampled_from(KINDS),
    shape=st.lists(st.integers(1, 4), min_size=3, max_size=4),
    dtype=st.sampled_from(["u1", "i2", "i4", "f4", "f8"]),
    order=st.sampled_from("<>"),
    scaled=st.booleans(),
    padding=st.sampled_from([0, 16, 1024]),
    comment=st.binary(max_size=40),
)
def test_every_file_that_nibabel_writes(kind, shape, dtype, order, scaled, padding, comment):
    (make, packing), values = kind, np.random.default_rng(0).uniform(0, 200, shape)
    header = make.header_class(endianness=order)
    header.set_data_dtype(dtype)
    image = make(values if scaled else values.astype(dtype), np.eye(4), header)
    if make in (nib.Nifti1Image, nib.Nifti2Image):
        image.header.extensions += [nib.nifti1.Nifti1Extension(6, comment)] * bool(comment)
        if padding and not comment:
            image.header["vox_offset"] = header.single_vox_offset + padding
    with TemporaryDirectory() as folder:
        path = f"{folder}/run{make.files_types[0][1]}{packing}"
        image.to_filename(path)
        ours = np.array([np.array(volume) for volume in open_bold(path).read()])
        np.testing.assert_allclose(ours.ravel(), nib.load(path).get_fdata().ravel("F"), 1e-6)


def with_field(study, name, value, path):
    content = gzip.decompress(study.bold[0].read_bytes())
    header = nib.Nifti1Header(content[:348])
    header[name] = value
    content = header.binaryblock + content[348:]
    Path(path).write_bytes(gzip.compress(content) if path.endswith(".gz") else content)
    study.bold = [path]


@pytest.mark.parametrize("path", ["zero.nii", "zero.nii.gz"])
def test_an_offset_of_zero_means_after_the_header(study, path):
    expected = study.z()
    with_field(study, "vox_offset", 0, path)
    assert_same(study.z(), expected)


def test_what_nibabel_mends_is_said_with_the_file(study):
    with_field(study, "sform_code", 9, "odd.nii")
    assert "odd.nii has a faulty header: sform_code 9 not valid" in study.fit()


def test_libraries_warnings_to_users_are_shown_once(study, monkeypatch):
    def loud(path, load=nib.load):
        warnings.warn("The data look odd", stacklevel=1)
        warnings.warn("An old name", DeprecationWarning, stacklevel=1)
        return load(path)

    monkeypatch.setattr(nib, "load", loud)
    monkeypatch.setattr("sys.warnoptions", [])
    said = study.fit()
    assert said.count("warning: The data look odd") == 1 and "old name" not in said


def test_runs_that_differ_in_one_voxel_have_their_own_fingerprints():
    data = np.zeros((64, 64, 40, 4), np.float32)
    nib.Nifti1Image(data, np.eye(4)).to_filename("a.nii")
    data[30, 30, 20, 1] = 1
    nib.Nifti1Image(data, np.eye(4)).to_filename("b.nii")
    assert fingerprint(["a.nii"]) != fingerprint(["b.nii"])


def test_a_run_replaced_under_its_old_date_and_size_is_fitted_again(study):
    nib.save(nib.load(study.bold[0]), "run.nii")
    other, status = nib.load(Study(size=0, folder="other").bold[0]), os.stat("run.nii")
    study.bold = ["run.nii"]
    assert study.z("-w", "work")[:3].mean() > 3
    nib.save(other, "run.nii")
    os.utime("run.nii", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert os.stat("run.nii").st_size == status.st_size and study.z("-w", "work").mean() < 0.5


def test_smoothing_with_a_width_for_each_axis(study):
    study.fit("--smoothing-fwhm", 6, 4, 0, "--scaling", "none", out="axes", report=True)
    assert "6 × 4 × 0 mm" in Path("axes/report.html").read_text()
    image = nib.load(study.bold[0])
    sds = np.array([6, 4, 0]) / np.sqrt(8 * np.log(2)) / image.header.get_zooms()[:3]
    smooth = ndimage.gaussian_filter(load(study.bold[0]), [*sds, 0])
    nib.Nifti1Image(smooth, image.affine, image.header).to_filename(study.bold[0])
    assert_same(study.z("--scaling", "none"), statmap("axes", "a"), 0.02)
    study.refuses("one value, or three", flags=["--smoothing-fwhm", 6, 4])
