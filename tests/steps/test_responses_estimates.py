"""The names and the files of the curves of `compare --test`, against `GroupCurve` on arrays."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.io.stored.responses import Cohort, Interval
from nipype_dmopt.io.stored.results import Writer
from nipype_dmopt.methods.responses.curves import GroupCurve
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.steps.responses.estimates import (
    NamedCurves,
    curves_of,
    intervals_at,
    write_estimates,
    write_peak_curves,
)
from tests.helpers import AFFINE, load, read_json, read_tsv

DURATION = 2.3
GROUPS = ["well", "very ill", "well", "ill", "very ill", "ill", "well", "ill", "very ill"]
DESIGN = GroupDesign.of(GROUPS)
LOCATIONS = np.array([0, 2, 3, 5])
SPACE = MaskedSpace(Grid((6, 1, 1), AFFINE), LOCATIONS)
# Subjects × rows × shapes × locations. The last location has no response.
COEFFICIENTS = np.random.default_rng(0).normal(0, 0.1, (9, 2, 3, 4))
COEFFICIENTS[:, :, 0] += [5, -7, 9, 0]
SIDES = COEFFICIENTS[:, ::-1] + 1
DIFFERENCE = {"a": 1.0, "b": -2.0, "c": 0.0}


def curves_for(rows, groups=(), within=None, sides=None):
    cohort = Cohort(list("123456789"), groups, {}, [], within)
    return curves_of(Contrast("test", rows), cohort, DESIGN, COEFFICIENTS, sides, DURATION)


def assert_curve_of(curve, coefficients, group):
    assert_allclose(curve.coefficients, coefficients)
    assert curve.design is DESIGN
    assert curve.group == group
    assert curve.duration == DURATION


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ({"a": 1.0}, "a"),
        ({"a": 0.5, "b": 0.5, "c": 0.0}, "mean of a, b"),
        ({"a": 1.0, "b": 1.0, "c": -1.0}, "a +b -c"),
        ({"a": -1 / 3, "b": 11.0}, "-0.333·a +11·b"),
    ],
)
def test_one_groups_curve_is_named_by_its_expression(row, name):
    named = curves_for([row])
    assert named.names == {"response": name}
    assert named.differences == {}
    assert_curve_of(named.curves["response"], COEFFICIENTS[:, 0], group=0)


@pytest.mark.parametrize(
    ("row", "within", "names"),
    [
        (DIFFERENCE, None, ["a -2·b", "2·b", "a"]),
        ({"a": 1.0}, ["before", "after"], ["a (after − before)", "before", "after"]),
    ],
)
def test_a_difference_has_the_curves_of_what_it_subtracts_and_adds(row, within, names):
    named = curves_for([row], within=within, sides=SIDES)
    assert named.names == dict(zip(["response", "subtracted", "added"], names, strict=True))
    assert named.differences == {"difference": ("subtracted", "added")}
    assert_curve_of(named.curves["subtracted"], SIDES[:, 0], group=0)
    assert_curve_of(named.curves["added"], SIDES[:, 1], group=0)


def test_two_groups_have_one_difference():
    named = curves_for([DIFFERENCE], groups=["well", "ill", "well"])
    assert named.names == {"group-well": "well", "group-ill": "ill"}
    assert named.differences == {"difference": ("group-well", "group-ill")}


def test_each_row_has_each_groups_curve_and_its_difference_from_the_first():
    named = curves_for([{"a": 1.0}, {"b": 1.0}], groups=GROUPS)
    differences = {}
    for row, prefix, condition in [(0, "row-1_", "a"), (1, "row-2_", "b")]:
        labels = {"well": "well", "very ill": "veryIll", "ill": "ill"}
        for number, (group, label) in enumerate(labels.items()):
            stem = f"{prefix}group-{label}"
            assert named.names[stem] == f"{condition}: {group}"
            assert_curve_of(named.curves[stem], COEFFICIENTS[:, row], number)
            if number:
                differences[f"{prefix}difference-{label}"] = (f"{prefix}group-well", stem)
    assert named.differences == differences


def two_curves(duration):
    curves = {
        "first": GroupCurve(COEFFICIENTS[:, 0], DESIGN, 0, duration),
        "second": GroupCurve(COEFFICIENTS[:, 1], DESIGN, 2, duration),
    }
    return NamedCurves(curves, {"first": "well", "second": "ill"}, {"change": ("first", "second")})


def written(stem):
    """A file's values in the mask, and its sidecar."""
    return load(f"out/{stem}.nii.gz")[LOCATIONS, 0, 0], read_json(f"out/{stem}.json")


@pytest.mark.parametrize(("duration", "step"), [(0.0, 1), (0.5, 2), (32.0, 2)])
def test_a_curve_and_its_band_have_at_most_40_frames_of_whole_seconds(duration, step):
    curve = two_curves(duration).curves["second"]
    named = NamedCurves({"only": curve}, {"only": "ill"}, {})
    write_estimates(Writer(Path("out"), {}), SPACE, named, DESIGN)
    times = np.arange(-4, 36 + duration, step)
    mean, reach = curve.band(times)
    for ending, expected in {"": mean, "_lower": mean - reach, "_upper": mean + reach}.items():
        values, sidecar = written(f"only_curve{ending}")
        assert_allclose(values.T, expected, atol=1e-5)
        assert sidecar["times"] == times.tolist()
        assert sidecar["curve"] == "ill"
        assert f"trial of {duration:g} s" in sidecar["description"]


def test_each_curve_and_difference_has_maps_of_its_measures_and_their_intervals():
    named = two_curves(DURATION)
    estimates = write_estimates(Writer(Path("out"), {}), SPACE, named, DESIGN)
    first, second = (curve.measures() for curve in named.curves.values())
    change = {kind: second[kind] - first[kind] for kind in first}
    curves = [
        ("first", "well", first),
        ("second", "ill", second),
        ("change", "ill minus well", change),
    ]
    words = {"amplitude": "excursion", "time_to_peak": "onset to it", "rise_time": "half of it"}
    for stem, name, measures in curves:
        for kind, measure in measures.items():
            expected = [measure.value, *measure.interval(DESIGN)]
            assert_allclose(estimates[stem][kind], expected, 1e-6)
            for ending, expected_map in zip(("", "_lower", "_upper"), expected, strict=True):
                values, sidecar = written(f"{stem}_{kind}{ending}")
                assert_allclose(values, expected_map, 1e-6)
                assert sidecar["curve"] == name
                assert words[kind] in sidecar["description"]
                assert ("95 % interval" in sidecar["description"]) == bool(ending)


def test_the_intervals_at_a_location_have_none_for_what_is_not_finite():
    maps = np.array([[0.3, np.nan], [0.1, -np.inf], [0.7, 2.5]])
    estimates = {"first": {"rise_time": maps}}
    assert intervals_at(estimates, 0) == {"first": {"rise_time": Interval(0.3, 0.1, 0.7)}}
    assert intervals_at(estimates, 1) == {"first": {"rise_time": Interval(None, None, 2.5)}}


def test_the_table_of_curves_has_each_peaks_band_every_half_second():
    named = two_curves(DURATION)
    write_peak_curves(Writer(Path("out"), {}), named, [2, 0, 1])
    table = read_tsv("out/curves.tsv")
    assert list(table) == ["peak", "curve", "time", "mean", "lower", "upper"]
    assert table["mean"].tolist() == pytest.approx(table["mean"].round(6).tolist(), abs=1e-12)
    times = np.arange(-4, 36 + DURATION, 0.5)
    for stem, curve in named.curves.items():
        mean, reach = curve.band(times)
        for number, index in {1: 2, 2: 0, 3: 1}.items():
            rows = table[(table.peak == number) & (table.curve == stem)]
            expected = mean[:, [index]] + reach[:, [index]] * [0, -1, 1]
            assert_allclose(rows.time, times)
            assert_allclose(rows[["mean", "lower", "upper"]], expected, atol=1e-5)
