"""Which spaces match, and the maps that each writes, as nibabel and pandas read them back."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import ParcelsAxis
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.io.images.spaces import (
    Grayordinates,
    Grid,
    MaskedSpace,
    NamedRegions,
    Surface,
    intent_of,
    save_image,
)
from tests.helpers import AFFINE, read_tsv

from .small_cifti import MODELS, cifti_run

SHAPE = (5, 4, 3)
GRID = Grid(SHAPE, AFFINE)
IN_MICRONS = np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE
LOCATIONS = np.array([1, 2, 4])
MAPS = np.random.default_rng(0).normal(size=(2, 3)).astype(np.float32)
REGIONS = NamedRegions(("V1", "M1", "S1", "A1", "MT"))


def whole(values, size, fill=0.0):
    """Maps × all locations of a space."""
    maps = np.full((len(values), size), fill, np.float32)
    maps[:, LOCATIONS] = values
    return maps


def flat_maps(image):
    return image.get_fdata().reshape(GRID.size, -1, order="F").T


def moved(row, column, millimetres):
    affine = AFFINE.copy()
    affine[row, column] += millimetres
    return Grid(SHAPE, affine)


@pytest.mark.parametrize(
    ("other", "is_same"),
    [
        (moved(2, 3, -0.024), True),
        (moved(2, 3, -0.026), False),
        (moved(0, 0, 0.0048), True),
        (moved(0, 0, 0.0065), False),
        (Grid((5, 3, 4), AFFINE), False),
        (Surface(60), False),
    ],
)
def test_grids_match_to_a_hundredth_of_the_finest_voxel_anywhere(other, is_same):
    assert GRID.matches(other) is is_same


def test_a_mask_with_the_numbers_of_a_run_in_microns_matches_it_though_it_lacks_the_unit():
    run = Grid(SHAPE, AFFINE, unit="micron")
    mask = Grid(SHAPE, IN_MICRONS)
    assert run.matches(mask) and mask.matches(run)
    assert run.matches(GRID)
    assert not GRID.matches(mask)


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        (Surface(5, "CortexLeft"), Surface(5, "CortexLeft"), True),
        (Surface(5, "CortexLeft"), Surface(5), True),
        (Surface(5, "CortexLeft"), Surface(5, "CortexRight"), False),
        (Surface(5), Surface(6), False),
        (Surface(5), REGIONS, False),
        (REGIONS, NamedRegions(REGIONS.names), True),
        (REGIONS, NamedRegions(REGIONS.names[::-1]), False),
    ],
)
def test_surfaces_match_by_size_and_side_and_regions_by_their_names(first, second, is_same):
    assert first.matches(second) is is_same
    assert second.matches(first) is is_same


def test_grayordinates_match_by_their_brain_models_however_the_xml_is_laid_out():
    space = cifti_run().space
    cifti = space.cifti
    spaced_out = type(cifti)(cifti.xml.replace("><", ">\n<"), cifti.size, cifti.is_parcelled)
    assert space.matches(space)
    assert space.matches(Grayordinates(spaced_out))
    assert not space.matches(cifti_run(models=MODELS[::-1], path="other.dtseries.nii").space)
    assert not space.matches(Surface(25))


def test_a_space_describes_itself_by_what_could_differ_from_another():
    affine = [[-2.3456, 0, 0, 91.2341], [0, 0, 3.5, -7.3], [0, 1.25, 0, 12], [0, 0, 0, 1]]
    words = "5 × 4 × 3 voxels of 2.35 × 1.25 × 3.5 mm, LSA from (91.234, -7.3, 12)"
    assert str(Grid(SHAPE, np.array(affine))) == words
    assert str(Surface(7)) == "7 GIFTI vertices"
    assert str(REGIONS) == "5 regions ('V1', 'M1', 'S1' and 2 more)"


@pytest.mark.parametrize(
    ("space", "noun"), [(GRID, "voxel"), (REGIONS, "region"), (Surface(7), "location")]
)
def test_locations_are_counted_by_their_own_noun(space, noun):
    masked_space = MaskedSpace(space, LOCATIONS)
    assert masked_space.counted() == f"3 {noun}s"
    assert masked_space.counted(1) == f"1 {noun}"


def test_a_whole_map_is_zero_outside_the_mask():
    assert_array_equal(MaskedSpace(GRID, LOCATIONS).spread(MAPS.T), whole(MAPS, 60).T, strict=True)


@pytest.mark.parametrize("n_maps", [1, 2])
def test_a_nifti_map_has_its_grids_affine_code_and_unit_and_the_statistics_intent(n_maps):
    masked_space = MaskedSpace(Grid(SHAPE, AFFINE, code=4, unit="micron"), LOCATIONS)
    values = MAPS[:n_maps].T.squeeze()
    path = masked_space.save(Path("a.b"), values, fill=1.5, intent=intent_of("F", 41.5, 3))
    assert path == Path("a.b.nii.gz")
    image = nib.load(path)
    assert image.shape == SHAPE + values.shape[1:]
    assert image.get_data_dtype() == np.float32
    assert_array_equal(flat_maps(image), whole(MAPS[:n_maps], 60, fill=1.5))
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert_allclose(affine, IN_MICRONS, rtol=1e-5)
        assert code == 4
    assert image.header.get_xyzt_units() == ("micron", "sec")
    assert image.header.get_intent()[:2] == ("f test", (3, 41.5))


@pytest.mark.parametrize(
    ("stat", "code", "parameters"),
    [("t", 3, (41.5,)), ("F", 4, (1, 41.5)), ("z", 5, ()), ("p", 22, ()), ("effect", 0, ())],
)
def test_intents_are_those_of_nifti1_h_and_none_stays_on_for_the_next_map(stat, code, parameters):
    masked_space = MaskedSpace(GRID, LOCATIONS)
    masked_space.save(Path("earlier"), MAPS[0], intent=intent_of("F", 7.0, 2))
    image = nib.load(masked_space.save(Path("map"), MAPS[1], intent=intent_of(stat, 41.5)))
    assert image.header.get_intent("code")[:2] == (code, parameters)
    assert_array_equal(flat_maps(image), whole(MAPS[1:], 60))


@pytest.mark.parametrize(("length", "kind"), [(32767, nib.Nifti1Image), (32768, nib.Nifti2Image)])
def test_an_axis_too_long_for_nifti1_is_written_as_nifti2(length, kind):
    masked_space = MaskedSpace(Grid((1, length, 1), AFFINE), LOCATIONS)
    image = nib.load(masked_space.save(Path("long"), MAPS[0]))
    assert type(image) is kind
    assert_array_equal(image.get_fdata()[..., 0], whole(MAPS[:1], length))


def test_a_series_of_volumes_is_no_time_series_and_a_missing_one_is_nan_everywhere():
    rows = np.array([MAPS[0], [np.nan] * 3, [0.7, np.nan, -1.9]], np.float32)
    masked_space = MaskedSpace(Grid(SHAPE, AFFINE, code=4, unit="micron"), LOCATIONS)
    path = masked_space.save_series(Path("trials"), rows)
    assert path == Path("trials.nii.gz")
    image = nib.load(path)
    expected = whole(rows, 60)
    expected[1] = np.nan
    assert image.shape == (*SHAPE, 3)
    assert_array_equal(flat_maps(image), expected)
    assert_allclose(image.affine, IN_MICRONS, rtol=1e-5)
    assert image.header.get_xyzt_units() == ("micron", "unknown")


def test_gzipped_files_hold_no_time_so_that_the_same_map_gives_the_same_bytes():
    masked_space = MaskedSpace(GRID, LOCATIONS)
    for path in (masked_space.save(Path("a"), MAPS[0]), masked_space.save_series(Path("b"), MAPS)):
        assert path.read_bytes()[4:8] == bytes(4)  # MTIME of RFC 1952


@pytest.mark.parametrize("structure", ["CortexRight", ""])
def test_a_gifti_file_has_its_hemisphere_and_a_named_array_for_each_map(structure):
    masked_space = MaskedSpace(Surface(7, structure), LOCATIONS)
    path = masked_space.save(Path("stat-z_statmap"), MAPS.T, intent=intent_of("z", 9))
    assert path == Path("stat-z_statmap.func.gii")
    image = nib.load(path)
    assert image.meta.get("AnatomicalStructurePrimary") == (structure or None)
    assert [array.meta["Name"] for array in image.darrays] == ["stat-z 1", "stat-z 2"]
    assert [array.intent for array in image.darrays] == [5, 5]
    assert_array_equal([array.data for array in image.darrays], whole(MAPS, 7))


def test_a_map_of_doubles_is_written_to_gifti_as_float32_under_a_default_name():
    image = nib.load(save_image(Surface(3).image(MAPS[0].astype(float)), Path("x.func.gii")))
    assert image.darrays[0].data.dtype == np.float32
    assert image.darrays[0].meta["Name"] == "map"


@pytest.mark.parametrize("kind", ["dscalar", "pscalar"])
def test_a_cifti_file_keeps_the_runs_locations_and_names_its_maps(kind):
    axis = MODELS
    run_path = "run.dtseries.nii"
    if kind == "pscalar":
        parcels = [(name, MODELS[index::5]) for index, name in enumerate(REGIONS.names)]
        axis = ParcelsAxis.from_brain_models(parcels)
        run_path = "run.ptseries.nii"
    space = cifti_run(models=axis, path=run_path).space
    path = MaskedSpace(space, LOCATIONS).save_series(Path("trials"), MAPS)
    assert path == Path(f"trials.{kind}.nii")
    image = nib.load(path)
    assert image.header.get_axis(0).name.tolist() == ["trials 1", "trials 2"]
    assert image.header.get_axis(1) == axis
    assert_array_equal(image.get_fdata(), whole(MAPS, len(axis)))
    unnamed = nib.load(save_image(space.image(np.ones(space.size)), Path(f"x.{kind}.nii")))
    assert unnamed.header.get_axis(0).name.tolist() == ["map"]


@pytest.mark.parametrize(
    ("stem", "heading", "fill"),
    [("contrast-stat-a_stat-z_statmap", "z", np.nan), ("desc-brain_mask", "desc-brain_mask", 0.0)],
)
def test_a_table_has_a_row_a_region_with_na_for_those_left_out_unless_it_is_a_mask(
    stem, heading, fill
):
    path = MaskedSpace(REGIONS, LOCATIONS).save(Path(stem), MAPS[0])
    assert path == Path(f"{stem}.tsv")
    table = read_tsv(path)
    assert list(table) == ["region", heading]
    assert tuple(table["region"]) == REGIONS.names
    assert_array_equal(table[heading].to_numpy(np.float32), whole(MAPS[:1], 5, fill)[0])


def test_a_series_of_regions_has_a_column_a_region():
    path = MaskedSpace(REGIONS, LOCATIONS).save_series(Path("trials"), MAPS)
    assert path == Path("trials.tsv")
    table = read_tsv(path)
    assert tuple(table) == REGIONS.names
    assert_array_equal(table.to_numpy(np.float32), whole(MAPS, 5, np.nan))
