"""Which locations are tested across subjects, and what is read there."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace, NamedRegions, Surface
from nipype_dmopt.io.stored.results import Writer
from nipype_dmopt.io.stored.summaries import PlannedContrast
from nipype_dmopt.steps.group.coverage import Coverage, write_mean_image
from nipype_dmopt.steps.group.regions import members_of_regions, region_means
from tests.helpers import AFFINE, write_image, write_tsv

from .made_up_fits import (
    GRID,
    PLACES,
    SIZE,
    assert_notes,
    entry,
    flat_map,
    sidecar,
    write_fit,
    write_map,
)

LOCATIONS = np.arange(SIZE)
SOME = MaskedSpace(GRID, LOCATIONS[3:])
REGIONS = NamedRegions(("left", "middle", "right"))
RNG = np.random.default_rng(0)
EFFECTS = RNG.normal(size=(6, SIZE))
VARIANCES = RNG.uniform(0.2, 3, (6, SIZE))


def without(*locations):
    return ~np.isin(LOCATIONS, locations)


def coverage_of(masks, groups=None, **keywords):
    subjects = []
    for number, mask in enumerate(masks):
        subjects.append([[write_fit(f"s{number}", {"a": 1.0}, mask=mask, **keywords)]])
    return Coverage.of(subjects, np.array(groups or [0] * len(masks)))


def test_a_location_is_tested_where_over_half_of_every_group_have_it():
    masks = [without(0, 1), without(1), without(2, 5), without(0, 3), without(2), without(2)]
    masks.append(without(3))
    coverage = coverage_of(masks, groups=[0, 0, 0, 1, 1, 1, 1])
    assert_array_equal(coverage.masked_space.locations, LOCATIONS[without(1, 2, 3)])
    assert_array_equal(coverage.counts, np.sum(masks, axis=0))
    assert not coverage.is_whole
    assert coverage_of([without(0), without(1)]).is_whole


def test_a_levels_fits_are_averaged_and_a_subject_needs_every_level():
    def fit(number, name="a", mask=True):
        return write_fit(f"fit{number}", {"other": 9.0, name: EFFECTS[number]}, mask=mask)

    subjects = [
        [[fit(0), fit(1, mask=without(4))], [fit(2)]],
        [[fit(3)], [fit(4), fit(5, "b")]],
        [[write_fit("lacking", {"b": 1.0})], [fit(2)]],
    ]
    effects = Coverage.of(subjects, np.zeros(3, int)).effects("a")
    first = np.where(without(4), [EFFECTS[:2].mean(axis=0), EFFECTS[2]], np.nan)
    assert_allclose(effects, [first, EFFECTS[3:5], np.full((2, SIZE), np.nan)], atol=1e-6)
    assert effects.dtype == np.float32


def test_the_planning_maps_follow_their_formula_where_the_fits_have_data():
    errors = [0.7, 1.3, 0.4, 2.1, 0.9]
    masks = [True, without(7), True, without(2, 7), True]
    fits = []
    for number, error in enumerate(errors):
        plan = PlannedContrast(error, 1.0, 1.0, 1.0)
        entries = [entry("other", planned=plan), entry("a", planned=plan), entry("unplanned")]
        maps = {"a": VARIANCES[number]}
        fits.append(write_fit(f"fit{number}", maps, maps, mask=masks[number], entries=entries))
    unplanned = [[write_fit("unplanned", {"a": 1.0})]] * 2
    subjects = [[fits[:2], [fits[2]]], [[fits[3]], [fits[4]]], *[unplanned] * 3]
    coverage = Coverage.of(subjects, np.zeros(5, int))
    within_variance, noise = coverage.first_level_noise("a")

    first = (VARIANCES[0] + VARIANCES[1]) / 16 + VARIANCES[2] / 4
    second = (VARIANCES[3] + VARIANCES[4]) / 4
    expected = (first + second) / 2
    expected[2] = first[2]
    expected[7] = 0
    assert_allclose(within_variance, expected, 1e-5)
    has_data = [np.broadcast_to(mask, SIZE) for mask in masks]
    noise_variances = VARIANCES[:5] / np.square(errors)[:, None]
    assert_allclose(noise**2, np.average(noise_variances, axis=0, weights=has_data), 1e-5)
    assert coverage.first_level_noise("unplanned") is None


@pytest.mark.parametrize(
    ("small", "causes"),
    [
        (0, []),
        (2, ["subject 'a' (80%), 'b' (80%) hold"]),
        (5, ["'e' (80%) hold only"]),
        (6, ["'a' (80%), 'b' (80%), 'c' (80%), 'd' (80%), 'e' (80%) and others hold"]),
    ],
)
def test_subjects_with_under_85_percent_of_what_is_tested_are_named(small, causes):
    brain = LOCATIONS < 20
    masks = [brain & ~np.roll(LOCATIONS < 4, 3 * number) for number in range(small)]
    masks += [brain & without(0, 10, 19), brain, brain]
    assert_notes(coverage_of(masks).notes("abcdefghi"[: len(masks)]), *causes)


def test_subjects_who_share_no_location_grid_or_space_are_refused():
    with pytest.raises(InputError, match="Most subjects share no voxel"):
        coverage_of([LOCATIONS < 9, LOCATIONS >= 9])
    with pytest.raises(InputError, match=r"own space \(T1w\).* different place .* as MNI152"):
        coverage_of([True, True], prefix="space-T1w_")
    usual = write_fit("usual", {"a": 1.0})
    moved = write_fit("moved", {"a": 1.0}, space=Grid(GRID.shape, np.eye(4)))
    with pytest.raises(InputError, match="moved/mask.nii.gz is not on the same .*usual/mask"):
        Coverage.of([[[usual]], [[moved]]], np.zeros(2, int))


def test_regions_correspond_in_any_space():
    coverage = coverage_of([True, True], prefix="space-T1w_", space=REGIONS)
    assert_array_equal(coverage.masked_space.locations, [0, 1, 2])


def test_the_background_is_the_mean_of_the_runs_means_over_their_medians():
    means = 0.4 * VARIANCES[:2] * [without(5, 6), without(6, 9)]
    means[0, 11] = -2
    means[1, 12] = np.nan
    fits = [write_fit(name) for name in ("gone", "damaged", "empty", "folders")]
    fits.append(write_fit("bids", prefix="sub-1_task-y_"))
    Path("damaged/stat-mean_statmap.nii.gz").write_text("no image")
    write_map("empty/stat-mean_statmap", 0.0)
    Path("folders/run-1").mkdir()
    write_map("folders/run-1/stat-mean_statmap", means[0])
    write_map("bids/sub-1_task-x_run-1_stat-mean_statmap", EFFECTS[0])
    write_map("bids/sub-1_task-y_run-1_stat-mean_statmap", means[1])
    write_mean_image(Writer(Path("out"), {}), SOME, fits)

    known = np.ma.masked_where(~(means[:, 3:] > 0), means[:, 3:])
    relative = known / np.ma.median(known, axis=1, keepdims=True)
    assert_allclose(flat_map("out/background")[3:], relative.mean(axis=0).filled(1), 1e-5)
    assert sidecar("out/background")["description"] == "the mean BOLD"


def test_an_anatomical_image_is_interpolated_linearly_at_the_tested_voxels():
    affine = nib.affines.from_matvec(np.diag([4.0, -5, 6]), [-16, 14, -15])
    shape = (8, 6, 7)
    places = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    slopes = [0.3, -1.1, 0.7]
    write_image(Path("T1w.nii"), 50 + places @ slopes, affine=affine)
    masks = [without(0, 4), without(0), without(0, 4, 8)]
    coverage_of(masks).write(Writer(Path("out"), {}), "T1w.nii")
    assert_allclose(flat_map("out/background"), (50 + PLACES @ slopes) * without(0, 4), 1e-5)
    assert_array_equal(flat_map("out/mask"), without(0, 4))
    assert_array_equal(flat_map("out/coverage"), np.sum(masks, axis=0))
    assert sidecar("out/background")["description"].startswith("T1w.nii")
    assert sidecar("out/mask")["description"].endswith("most subjects have")
    assert sidecar("out/coverage")["description"] == "subjects with data"


@pytest.mark.parametrize(
    ("space", "cause"), [(GRID, "far.nii covers nothing"), (REGIONS, "is for volumes, and far.nii")]
)
def test_an_anatomical_image_that_cannot_serve_is_refused(space, cause):
    write_image(Path("far.nii"), np.ones((3, 3, 3)), affine=AFFINE + np.eye(4, k=3) * 90)
    with pytest.raises(InputError, match=cause):
        coverage_of([True, True], space=space).write(Writer(Path("out"), {}), "far.nii")


def listed(members):
    return {name: indices.tolist() for name, indices in members.items()}


def test_a_sphere_holds_the_tested_voxels_up_to_its_radius():
    row = MaskedSpace(Grid((9, 1, 1), np.diag([2.0, 2, 2, 1])), np.arange(1, 9))
    spheres = {"name": ["near", *"abcdef"], "x": [6] + [90] * 6, "y": 3, "z": 0, "radius": 5}
    members, notes = members_of_regions(write_tsv("spheres.TSV", spheres), row, "mask.nii")
    assert listed(members) == {"near": [0, 1, 2, 3, 4]}  # at 2 to 10 mm, since 3² + 4² = 5²
    assert_notes(notes, "leaves out 'a', 'b', 'c', 'd', 'e' and 1 more, where nothing was tested")


def test_an_atlas_gives_each_regions_indices_among_the_tested_locations():
    atlas = write_map("atlas", np.r_[7, 7, 2, 2, 0, 5, 2, np.zeros(SIZE - 7)])
    write_tsv("atlas.tsv", {"index": [2, 5, 7], "name": ["V1", "MT", "outside"]})
    members, notes = members_of_regions(atlas, SOME, "mask.nii")
    assert listed(members) == {"V1": [0, 3], "MT": [2]}
    assert_notes(notes, "leaves out 'outside'")


def test_without_a_file_only_data_that_are_regions_have_regions():
    members, notes = members_of_regions(None, MaskedSpace(REGIONS, np.array([0, 2])), "mask.tsv")
    assert listed(members) == {"left": [0], "right": [1]}
    assert not notes
    assert members_of_regions(None, SOME, "mask.nii") == ({}, [])


@pytest.mark.parametrize(
    ("space", "file", "cause"),
    [
        (GRID, "spheres.tsv", "No region of spheres.tsv holds"),
        (REGIONS, "spheres.tsv", "spheres.tsv need places in mm.* without --surface"),
        (Surface(3), "spheres.tsv", "spheres.tsv need places in mm"),
        (REGIONS, "atlas.nii.gz", "not on the same grid as the_mask"),
    ],
)
def test_regions_that_cannot_be_placed_are_refused(space, file, cause):
    write_tsv("spheres.tsv", {"x": [90], "y": 0, "z": 0})
    write_map("atlas", 1.0)
    with pytest.raises(InputError, match=cause):
        members_of_regions(file, MaskedSpace(space, np.arange(3)), "the_mask")


def test_a_regions_mean_is_over_the_locations_that_a_subject_has():
    effects = np.array([[[1, 4, 6, np.nan]], [[np.nan, 2, np.nan, np.nan]]])
    means, counts = region_means(effects, {"wide": np.arange(1, 4), "first": np.array([0])})
    assert_allclose(means, [[[5, 1]], [[2, np.nan]]])
    assert_array_equal(counts, [[[2, 1]], [[1, 0]]])
