"""What passes a correction, and the tables of clusters in a folder of results and on a page."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from nipype_dmopt.io.images.spaces import Grid, MaskedSpace, Surface
from nipype_dmopt.io.stored.provenance import Settings
from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.io.stored.results import Folder, Writer
from nipype_dmopt.io.stored.summaries import (
    ContrastResult,
    GroupContrast,
    GroupSettings,
    GroupSummary,
)
from nipype_dmopt.measures.cluster_table import (
    cluster_rows,
    listed_clusters,
    passing,
    write_cluster_tables,
)
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from nipype_dmopt.options.group import CorrectionOptions
from tests.helpers import read_json, read_tsv, write_image, write_tsv

from .small_spaces import regions, row_of_voxels

AFFINE = np.diag([2.0, 3.0, 3.5, 1.0])
# Eleven voxels along the x axis, from 2 to 22 mm.
LINE = MaskedSpace(Grid((13, 2, 2), AFFINE), np.arange(1, 12))
Z = np.array([3.3, 4.1, 0.2, -3.3, -5.2, -3.4, 3.29, 0.1, 3.7, -3.29, 0.3], np.float32)
FAMILY_WISE_P = np.array([0.07, 0.02, 1, 0.5, 0.004, 0.03, 0.6, 1, 0.071, 0.6, 1])
BY_PERMUTATIONS = CorrectionOptions(correction="max", fwe_alpha=0.07)


def group_contrast(label, kind="t", threshold=3.3, correction=None):
    return GroupContrast(
        name=f"the {label}",
        label=label,
        kind=kind,
        subjects=9,
        contrast=label,
        dof=8,
        fdr_threshold=threshold,
        survivors=6,
        correction=correction,
    )


def results_of(masked_space, *contrasts):
    """A group's folder, in which every contrast has `Z`, and those with a correction their p."""
    masked_space.save(Path("task-x_mask"), 1.0)
    for contrast in contrasts:
        start = f"task-x_contrast-{contrast.label}"
        masked_space.save(Path(f"{start}_stat-z_statmap"), Z)
        if contrast.correction:
            masked_space.save(Path(f"{start}_stat-p_desc-fwe_statmap"), FAMILY_WISE_P)
    summary = GroupSummary(
        voxels=len(Z),
        extension=masked_space.space.extension,
        warnings=[],
        contrasts=contrasts,
        subjects=9,
        settings=GroupSettings(0.05, Settings(OptionsInForce(DataOptions()))),
        inputs=[],
    )
    return Folder(write_record(Path("task-x_summary.json"), summary), GroupSummary)


@pytest.mark.parametrize("kind", ["t", "F"])
def test_a_subjects_map_passes_at_a_false_discovery_rate_of_five_percent(kind):
    z = np.random.default_rng(0).normal(0.4, 2, 300)
    p = 2 * stats.norm.sf(np.abs(z)) if kind == "t" else stats.norm.sf(z)
    contrast = ContrastResult(
        name="go", rows=(), kind=kind, run_weights=None, label="go", rank=1, dof=90, peak_z=5.0
    )
    expected = stats.false_discovery_control(p) <= 0.05
    assert passing(contrast, z, results_of(LINE)).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("contrast", "expected"),
    [
        (group_contrast("go"), [0, 1, 3, 4, 5, 8]),
        (group_contrast("go", kind="F"), [0, 1, 8]),
        (group_contrast("go", threshold=None), []),
        (group_contrast("go", correction=BY_PERMUTATIONS), [0, 1, 4, 5]),
    ],
    ids=["t", "F", "no survivors", "family-wise"],
)
def test_a_groups_map_passes_from_just_at_its_threshold(contrast, expected):
    is_passing = passing(contrast, Z, results_of(LINE, contrast))
    assert np.flatnonzero(is_passing).tolist() == expected


def test_each_contrast_gets_a_table_under_its_own_correction():
    results = results_of(
        LINE, group_contrast("go"), group_contrast("stop", correction=BY_PERMUTATIONS)
    )
    labels = np.ones((13, 2, 2))
    labels[4:] = 2
    atlas = str(write_image(Path("atlas.nii.gz"), labels, affine=AFFINE))
    write_tsv("atlas.tsv", {"index": [1, 2], "name": ["left", "right"]})
    writer = Writer(Path(), {})
    write_cluster_tables(writer, results, atlas)

    assert read_tsv("task-x_contrast-go_clusters.tsv").to_dict("list") == {
        "cluster": [1, 2, 3],
        "at": ["10, 0, 0", "4, 0, 0", "18, 0, 0"],
        "x": [10, 4, 18],
        "y": [0, 0, 0],
        "z": [0, 0, 0],
        "peak_z": [-5.2, 4.1, 3.7],
        "size": [3, 2, 1],
        "region": ["right", "left", "right"],
    }
    corrected = read_tsv("task-x_contrast-stop_clusters.tsv")
    assert corrected["size"].tolist() == [2, 2]
    assert corrected["corrected_p"].tolist() == [0.004, 0.02]
    sidecar = read_json("task-x_contrast-stop_clusters.json")
    assert (sidecar["contrast"], sidecar["peak_atlas"]) == ("the stop", atlas)
    assert "clusters that pass" in sidecar["description"]
    assert len(writer.files) == 4


def test_an_atlas_that_misses_the_data_is_refused_with_both_files():
    far_away = AFFINE.copy()
    far_away[0, 3] = 500
    atlas = write_image(Path("atlas.nii.gz"), np.ones((3, 2, 2)), affine=far_away)
    with pytest.raises(ValueError, match="atlas.nii.gz covers nothing of task-x_mask.nii.gz"):
        write_cluster_tables(Writer(Path(), {}), results_of(LINE), str(atlas))


def test_a_page_lists_the_written_table():
    results = results_of(LINE, group_contrast("go", kind="F"))
    write_cluster_tables(Writer(Path(), {}), results, None)
    assert cluster_rows(results, "go", Z, Z > 0) == [
        {"Cluster": "1", "Peak (x, y, z in mm)": "4, 0, 0", "Peak z": 4.1, "Size": "2"},
        {"Cluster": "2", "Peak (x, y, z in mm)": "18, 0, 0", "Peak z": 3.7, "Size": "1"},
    ]


@pytest.mark.parametrize(
    ("make_space", "places"),
    [
        (regions, list("cjgealhk")),
        (row_of_voxels, [f"voxel {n}" for n in (2, 9, 6, 4, 0, 11, 7, 10)]),
    ],
)
def test_regions_get_no_table_and_a_page_lists_the_eight_strongest(make_space, places):
    results = results_of(make_space(), group_contrast("go"))
    writer = Writer(Path(), {})
    write_cluster_tables(writer, results, None)
    assert writer.files == []

    z = np.array([3.1, 4.1, 0.2, -3.3, -5.2, -3.4, 2.9, 0.1, 3.7, -2.8, 3.0])
    rows = cluster_rows(results, "go", z, shown=z > -5)
    assert [row["Region"] for row in rows] == places
    assert [row["Peak z"] for row in rows] == [4.1, 3.7, -3.4, -3.3, 3.1, 3.0, 2.9, -2.8]


def test_a_page_lists_eight_clusters_with_their_sub_peaks():
    columns = {
        "cluster": ["9", "8", "8a", "10b"],
        "at": ["vertex 3", "vertex 17", "vertex 5", "vertex 1"],
        "peak_z": [3.2, -4.5, -3.9, 3.1],
        "size": ["4", "12", None, None],
        "corrected_p": [0.04, 0.003, None, None],
        "area": [7.5, 31.2, None, None],
        "region": ["front", None, "back", "back"],
    }
    rows = listed_clusters(
        write_tsv("clusters.tsv", columns), MaskedSpace(Surface(20), np.arange(20))
    )
    assert list(rows[0]) == [
        "Cluster",
        "Peak",
        "Peak z",
        "Size",
        "Corrected p",
        "Area (mm²)",
        "Region",
    ]
    assert [list(row.values()) for row in rows] == [
        ["8", "vertex 17", -4.5, "12", 0.003, 31.2, None],
        ["8a", "vertex 5", -3.9, None, None, None, "back"],
    ]
