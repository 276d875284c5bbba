"""Images as people really have them."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.datasets import surface_file
from tests.helpers import (
    AFFINE,
    SHAPE,
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    succeed,
    write_image,
    write_tsv,
)


def save(study, data=None, tr=2.0, unit="sec", name="bold1.nii.gz", kind=nib.Nifti1Image):
    image = kind(np.asarray(study.data[0] if data is None else data, np.float32), AFFINE)
    image.header["pixdim"][4] = tr
    image.header.set_xyzt_units("mm", unit)
    study.bold[0] = Path(name).absolute()
    image.to_filename(name)
    return image


def test_where_the_tr_comes_from(study):
    expected = study.z()
    save(study, tr=2000, unit="msec")
    assert_same(study.z(), expected)
    save(study, tr=2000)
    study.refuses("implausible", "milliseconds")
    save(study, tr=0)
    study.refuses("no repetition time", "--tr")
    save(study, tr=1, unit="unknown")
    assert "exactly 1 with no unit" in study.fit()
    Path("bold1.json").write_text('{"RepetitionTime": 2}')
    assert "from the sidecar, though the header says 1" in study.fit()
    assert_same(statmap("out", "a"), expected)
    Path("bold1.json").write_text('{"RepetitionTime": 3}')
    assert "from --tr, though the sidecar says 3" in study.fit("--tr", 2)
    assert_same(statmap("out", "a"), expected)


def test_start_time_and_its_override(study):
    middle, early = study.z(), study.z("--slice-time-ref", 0.1)
    Path("bold1.json").write_text('{"StartTime": 0.2}')
    assert_same(study.z(), early)
    assert_same(study.z("--slice-time-ref", 0.5), middle)
    assert np.abs(early - middle).max() > 0.5


def test_censored_volumes_keep_the_clock_and_leave_the_baseline(study):
    study.fit()
    regressor, index = read_tsv("out/run-1/design.tsv").a, np.arange(100)
    confounds = write_tsv(
        "c.tsv",
        {
            "framewise_displacement": 1.0 * (index == 50),
            "non_steady_state_outlier00": 1 * (index == 0),
        },
    )
    flags = ["--confounds", confounds, "--confound-strategy", "none", "--fd-threshold", 0.5]
    study.fit(*flags)
    expected = statmap("out", "a", "effect")
    save(study, study.data[0] * np.where(index == 0, 5, np.where(index == 50, np.nan, 1)))
    study.fit(*flags)
    assert_same(statmap("out", "a", "effect"), expected)
    assert_same(read_tsv("out/run-1/design.tsv").a, regressor)
    assert read_json("out/summary.json")["settings"]["censored_volumes"] == [0, 50]


@pytest.mark.parametrize("form", ["int16", "big-endian", "nifti2", "pair", "3d"])
def test_forms_of_one_image(study, form):
    counts = np.round((study.data[0] - 1000) * 4).astype(np.int16)
    image = save(study, counts / 4 + 1000)
    expected, study.bold = study.z(), [Path("other.img" if form == "pair" else "other.nii")]
    if form == "int16":
        image = nib.Nifti1Image(counts, AFFINE)
        image.header.set_slope_inter(0.25, 1000)
    elif form == "big-endian":
        image = nib.Nifti1Image(image.get_fdata(), AFFINE, image.header.as_byteswapped(">"))
    elif form != "3d":
        image = (nib.Nifti2Image if form == "nifti2" else nib.Nifti1Pair)(image.get_fdata(), AFFINE)
    study.bold = [Path(f"v{i}.nii") for i in range(100)] if form == "3d" else study.bold
    for part, path in zip(
        nib.four_to_three(image) if form == "3d" else [image], study.bold, strict=True
    ):
        part.to_filename(path)
    assert_same(study.z("--tr", 2), expected)
    written = nib.load("out/contrast-a_stat-z_statmap.nii.gz")
    assert (written.get_data_dtype(), written.dataobj.slope, written.dataobj.inter) == (
        np.float32,
        1,
        0,
    )


@pytest.mark.parametrize("flags", [[], ["--smoothing-fwhm", 5]], ids=str)
def test_bad_voxels_are_left_out_before_anything_is_pooled(study, flags):
    flags, results = ["--mask", write_image(Path("mask.nii"), np.ones(SHAPE)), *flags], []
    for bad in ((7, 7, 7), (np.nan, np.inf, 0)):
        data = study.data[0].copy()
        data[0, 0, :3] = 7
        data[0, 0, 0, 5], data[0, 0, 1, 9] = bad[:2]
        data[0, 0, 2] = bad[2]
        save(study, data)
        assert "left out 3 constant, NaN or infinite" in study.fit(*flags)
        results.append(statmap("out", "a"))
    assert_same(*results, 1e-6)
    assert np.count_nonzero(results[1]) == 117


def test_demeaned_data(study):
    expected, data = study.z(), study.data[0]
    save(study, (data - data.mean(axis=3, keepdims=True)) / data.std(axis=3, keepdims=True))
    study.refuses("demeaned", "--scaling none", code=65)
    assert_same(study.z("--scaling", "none"), expected, 1e-3)


def test_masks():
    study, inside = Study(runs=2), np.arange(120).reshape(SHAPE)
    affine = nib.load(study.bold[0]).affine
    for name, values, shift in (
        ("low", inside < 90, 1e-4),
        ("high", inside >= 20, 0),
        ("moved", inside > 0, 1.5),
        ("empty", inside < 0, 0),
    ):
        nib.Nifti1Image(values.astype(np.uint8), affine + shift * np.eye(4, k=3)).to_filename(
            f"{name}.nii"
        )
    assert np.count_nonzero(study.z("--mask", "low.nii", "high.nii")) == 70
    study.refuses("moved.nii", "not on the same grid", flags=["--mask", "moved.nii"])
    study.refuses("empty.nii", "is empty", flags=["--mask", "empty.nii"])
    study.refuses("100 volumes", flags=["--mask", study.bold[0]])


def test_damaged_files(study):
    path, whole = study.bold[0], study.bold[0].read_bytes()
    for content, cause in (
        (whole[: len(whole) // 2], "is truncated"),
        (whole[:-4], "is truncated"),
        (whole[:-8] + bytes(4) + whole[-4:], "damaged"),
        (b"", "empty file"),
        (b"not an image", "not a NIfTI"),
    ):
        path.write_bytes(content)
        study.refuses("bold1.nii.gz", cause, code=65)
    path.unlink()
    study.refuses("does not exist", code=66)
    path.symlink_to("../.git/annex/objects/missing")
    study.refuses("dangling", "datalad get", code=66)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [((30000, 30000, 30000, 100), "over the limit"), ((400, 400, 400, 30000), "corrupt header")],
)
def test_a_header_that_claims_too_much(study, sizes, cause):
    raw = bytearray(gzip.decompress(study.bold[0].read_bytes()))
    raw[42:50] = np.array(sizes, np.int16).tobytes()
    study.bold[0].write_bytes(gzip.compress(raw))
    study.refuses("header claims", cause)


@pytest.mark.parametrize("method", ["optimized", "adaptive"])
@pytest.mark.parametrize(
    ("given", "written"), [(".dtseries.nii", ".dscalar.nii"), (".func.gii", ".func.gii")]
)
def test_surfaces_give_what_volumes_give(given, written, method):
    study = Study(runs=2, delay=2.0, size=2)
    expected = study.z(method=method).ravel("F")
    study.bold = [
        surface_file(data.reshape(120, -1, order="F").T, f"s{i}{given}")
        for i, data in enumerate(study.data)
    ]
    study.fit(method=method)
    image = nib.load(f"out/contrast-a_stat-z_statmap{written}")
    assert_same(image.darrays[0].data if "gii" in given else image.get_fdata()[0], expected)
    if "dtseries" in given:
        assert image.header.get_axis(1) == nib.load(study.bold[0]).header.get_axis(1)
    study.refuses("surface data", flags=["--smoothing-fwhm", 4])


def test_paths_with_spaces_and_other_letters():
    study = Study(folder="mön's data [1]")
    succeed(*study.command("--work-dir", "wörk dir", "--export", "feat", out="résultats 100%"))
    assert load("résultats 100%/run-1.feat/stats/zstat1.nii.gz").max() > 4
