"""Tables of regions, parcellated CIFTI files, and atlases."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import NiftiLabelsMasker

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

NAMES = [f"area {number}" for number in range(120)]
RESULT = "out/contrast-a_statmap.tsv"


def series(data):
    return pd.DataFrame(data.reshape(120, -1, order="F").T.astype(np.float32), columns=NAMES)


def as_tables(study):
    study.bold = [write_tsv(f"series{i}.tsv", series(bold)) for i, bold in enumerate(study.data)]
    return study


@pytest.mark.parametrize("method", ["optimized", "adaptive"])
def test_a_table_and_an_image_give_the_same_statistics(method):
    study = Study(runs=2, delay=2.0, size=2)
    study.fit(out="image", method=method)
    as_tables(study).refuses("no repetition time")
    study.fit("--tr", 2, method=method)
    table = read_tsv(RESULT)
    assert (
        list(table) == ["region", "effect", "variance", "t", "z", "p"]
        and list(table.region) == NAMES
    )
    for stat in table.columns[1:]:
        assert_same(table[stat], statmap("image", "a", stat).ravel("F"), 1e-3)


@pytest.mark.parametrize("form", ["fslmeants", "pandas", "labels", "ptseries"])
def test_forms_of_one_table(study, form):
    expected, table, study.bold = study.z().ravel("F"), series(study.data[0]), ["s.txt"]
    if form == "fslmeants":
        np.savetxt("s.txt", table, delimiter="  ", newline="  \n")
    elif form == "ptseries":
        parts = [
            (n, nib.cifti2.BrainModelAxis.from_surface([i], 120, "CortexLeft"))
            for i, n in enumerate(NAMES)
        ]
        axes = nib.cifti2.SeriesAxis(0, 2, 100), nib.cifti2.ParcelsAxis.from_brain_models(parts)
        nib.Cifti2Image(table.to_numpy(), axes).to_filename("s.ptseries.nii")
        study.bold = ["s.ptseries.nii"]
    else:
        table.set_axis(range(1, 121), axis=1).to_csv("s.txt", index=form == "pandas")
    study.fit("--tr", 2)
    z_scores = (
        load("out/contrast-a_stat-z_statmap.pscalar.nii")[0]
        if form == "ptseries"
        else read_tsv(RESULT).z
    )
    assert_same(z_scores, expected, 1e-3)


def test_empty_regions_are_left_out_and_counted(study):
    study.bold = [
        write_tsv("s.tsv", series(study.data[0]).assign(**{"area 3": np.nan, "area 4": 0}))
    ]
    Path("s.json").write_text('{"RepetitionTime": 2}')
    assert "left out 2 empty" in study.fit()
    assert set(NAMES) - set(read_tsv(RESULT).region) == {"area 3", "area 4"}
    study.refuses("cannot be smoothed", flags=["--smoothing-fwhm", 4])


@pytest.mark.parametrize("finer", [1, 2])
def test_an_atlas_equals_nilearns_masker_and_a_fit_of_the_table(study, finer):
    labels = np.kron(np.arange(120).reshape(SHAPE) // 10 * 3, np.ones((finer,) * 3))
    affine = AFFINE @ np.diag([1 / finer] * 3 + [1])
    atlas = write_image(Path("atlas.nii.gz"), labels, affine=affine)
    write_tsv("atlas.tsv", {"index": range(3, 36, 3), "name": NAMES[:11]})
    study.fit("--atlas", atlas, out="atlas", method="adaptive")
    study.bold = [
        write_tsv(
            "s.tsv",
            pd.DataFrame(
                NiftiLabelsMasker(atlas, standardize=None).fit_transform(study.bold[0]),
                columns=NAMES[:11],
            ),
        )
    ]
    study.fit("--tr", 2, method="adaptive")
    pd.testing.assert_frame_equal(
        read_tsv("atlas/contrast-a_statmap.tsv"), read_tsv(RESULT), rtol=2e-3, atol=1e-4
    )


def test_every_command_takes_tables():
    study = as_tables(Study(runs=7, size=2))
    files = [
        "--bold",
        *study.bold,
        "--events",
        *study.events,
        "--tr",
        2,
        "--no-report",
        "--nprocs",
        1,
    ]
    succeed(*study.comparison("--tr", 2, "--no-first-level"))
    clusters = read_json("out/summary.json")["clusters"]
    assert len(clusters) > 5 and {cluster["voxels"] for cluster in clusters} == {1}
    succeed("learn", *files, "--out", "shape")
    succeed("trials", *files, "--method", "canonical", "--out", "trials")
    effects = read_tsv("trials/run-1/trials_effect.tsv")
    assert list(effects) == NAMES and len(effects) == len(read_tsv("trials/run-1/trials.tsv"))
    succeed(
        "plan", "--events", study.events[0], "--tr", 2, "--volumes", 100, "--pilot", study.bold[0]
    )


def test_the_bids_app_takes_xcp_ds_tables(dataset):
    for subject in "123":
        study = dataset.add(f"sub-0{subject}_task-x")
        name = f"sub-0{subject}_task-x_space-MNI305_seg-Mine_stat-mean_timeseries.tsv"
        shutil.copy(as_tables(study).bold[0], dataset.path(dataset.derived, name))
    (dataset.raw / "task-x_bold.json").write_text('{"RepetitionTime": 2}')
    for flags in ([], ["--seg", "Mine"]):
        for level in ("participant", "group"):
            succeed(*dataset.command(*flags, level=level))
    tables = read_tsv("results/group/task-x_space-MNI305_seg-Mine_contrast-a_statmap.tsv")
    images = load("results/group/task-x_space-MNI305_contrast-a_stat-effect_statmap.nii.gz")
    assert_same(tables.effect, images.ravel("F"), 1e-3)


def test_columns_of_text_and_a_column_headed_region(study):
    values = study.data[0].reshape(120, -1)[0]
    study.bold = [write_tsv("one.tsv", {"region": values})]
    study.fit("--tr", 2)
    alone = read_tsv("out/contrast-a_statmap.tsv")
    assert alone["region"].tolist() == ["region"] and alone["effect"][0] > 2.5
    study.bold = [write_tsv("text.tsv", {"subject": "sub-01", "V1": values, "state": "awake"})]
    assert "left out the text column 'state'" in study.fit("--tr", 2)
    assert read_tsv("out/contrast-a_statmap.tsv")["z"].tolist() == alone["z"].tolist()
    study.bold = [write_tsv("sum.tsv", {"at": ["rest"] * 99 + ["Total"], "V1": values})]
    study.refuses("row of totals", flags=["--tr", 2])
    study.bold = [write_tsv("long.tsv", {"region": ["V1", "V2"] * 50, "value": values})]
    study.refuses("names regions in its rows", flags=["--tr", 2])
