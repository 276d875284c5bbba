"""The files of `dmopt learn`, against the simulated responses."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from tests.helpers import load, read_json, read_tsv, succeed, write_tsv

from . import awkward_study as truth
from . import from_the_manual as manual
from .awkward_study import GROUPS, IS_OLD, MASKS, SUBJECT_DELAYS

EVERYONE = np.ones(12, bool)
STRONG = truth.in_planes([*truth.HIGHER, truth.NEGATIVE])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return truth.written_study(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def one_shape(study):
    mask = truth.write_volume(study.folder / "learn.nii", truth.in_planes(truth.HIGHER))
    flags = "--groups", *GROUPS, "--learn-mask", mask, "--bootstrap", 1000
    return study.analyse("learn", "one", *flags)


@pytest.fixture(scope="module")
def local(study):
    return study.analyse("learn", "local", "--method", "local", "--groups", *GROUPS)


def true_shapes(times, delays):
    """Return HRFs with these delays: delays × times."""
    responses = [truth.hrf(delay) for delay in delays]
    return np.array([hrf.scale * hrf.density(np.asarray(times)) for hrf in responses])


def in_units(times, curves):
    """Scale curves so that one trial peaks as high as under the canonical HRF."""
    step = times[1] - times[0]
    boxcar = np.full((1, round(truth.DURATION / step)), step)
    peaks = signal.fftconvolve(np.atleast_2d(curves), boxcar).max(axis=1, keepdims=True)
    return np.squeeze(curves * truth.trial(times).max() / peaks)


def full_width(times, curve):
    return np.sum(curve >= curve.max() / 2) * (times[1] - times[0])


def curve_of(shape, group):
    """Return a group's entry in shape.json, or the study's, and the subjects that it is of."""
    if group:
        return shape["study"]["groups"][group], group == GROUPS
    return shape, EVERYONE


@pytest.mark.parametrize("group", [None, "young", "old"])
def test_a_shape_is_the_mean_of_its_subjects(one_shape, group):
    shape = read_json(one_shape / "shape.json")
    curve, members = curve_of(shape, group)
    times = np.array(shape["times"])
    expected = in_units(times, true_shapes(times, SUBJECT_DELAYS[members]).mean(axis=0))
    assert_allclose(curve["response"], expected, atol=0.03 * expected.max())
    assert curve["time_to_peak"] == pytest.approx(times[expected.argmax()], abs=0.15)
    assert curve["width"] == pytest.approx(full_width(times, expected), abs=0.2)
    assert curve["undershoot"] == pytest.approx(-expected.min() / expected.max(), abs=0.015)


@pytest.mark.parametrize("group", [None, "young", "old"])
def test_a_shapes_band_is_that_of_a_mean_of_its_subjects(one_shape, group):
    shape = read_json(one_shape / "shape.json")
    curve, members = curve_of(shape, group)
    times = np.array(shape["times"])
    shapes = true_shapes(times, SUBJECT_DELAYS[members])
    beyond_the_library = 0.015 * shapes.mean(axis=0).max()
    half_width = stats.norm.isf(0.025) * np.hypot(stats.sem(shapes), beyond_the_library)
    is_wide = half_width > 0.7 * half_width.max()  # the flanks, which scaling hardly moves
    learned = np.array(curve["learned"])
    assert_allclose((curve["upper"] - learned)[is_wide], half_width[is_wide], 0.25)
    assert_allclose((learned - curve["lower"])[is_wide], half_width[is_wide], 0.25)


def test_the_table_has_the_curves_of_the_json_file(one_shape):
    shape = read_json(one_shape / "shape.json")
    table = read_tsv(one_shape / "shape.tsv")
    assert_allclose(table.time, shape["times"])
    assert_allclose(table.canonical, true_shapes(table.time, [0])[0], atol=2e-4)
    for name in ("response", "learned", "lower", "upper"):
        assert_allclose(table[name], shape[name], atol=1e-6)
    for name, curve in shape["study"]["groups"].items():
        assert_allclose(table[f"group_{name}"], curve["response"], atol=1e-6)


def test_the_subjects_delays_and_their_test(one_shape):
    facts = read_json(one_shape / "shape.json")["study"]
    delays = np.array([member["delay"] for member in facts["subjects"]])
    assert_allclose(delays, SUBJECT_DELAYS, atol=0.15)
    assert_allclose([member["stretch"] for member in facts["subjects"]], 1, atol=0.05)
    welch = stats.ttest_ind(delays[IS_OLD], delays[~IS_OLD], equal_var=False)
    assert facts["group_p"] == pytest.approx(2 * welch.pvalue, 0.05)


def test_a_held_out_shape_is_the_mean_of_the_rest_of_the_group(one_shape):
    facts = read_json(one_shape / "shape.json")["study"]
    for member in facts["subjects"]:
        is_in_fold = np.array(
            [peer["held_out"] == member["held_out"] for peer in facts["subjects"]]
        )
        is_used = (member["group"] == GROUPS) & ~is_in_fold
        expected = true_shapes(facts["times"], SUBJECT_DELAYS[is_used]).mean(axis=0)
        written = facts["held_out"][member["held_out"]]["whole"]
        assert_allclose(written, expected, atol=0.03 * expected.max())


# --method local


def feature(folder, name, prefix=""):
    return load(folder / f"{prefix}stat-{name}_statmap.nii.gz")


def true_features(delays, widths):
    times = np.arange(0, 20, 0.01)
    canonical_width = full_width(times, true_shapes(times, [0])[0])
    return {"timeToPeak": 5 + delays, "width": canonical_width * widths}


@pytest.mark.parametrize(
    ("prefix", "members"), [("", EVERYONE), ("group-young_", ~IS_OLD), ("group-old_", IS_OLD)]
)
def test_the_maps_of_timing(local, prefix, members):
    delays = truth.DELAYS[0] + SUBJECT_DELAYS[members].mean()
    for name, expected in true_features(delays, truth.WIDTHS).items():
        assert_allclose(feature(local, name, prefix)[STRONG], expected[STRONG], atol=0.2)


def test_the_posterior_sds_are_the_size_of_the_errors():
    """Every voxel has another response here. Where most share just one, the prior is too narrow."""
    rng = np.random.default_rng(0)
    delays = rng.normal(0, 0.9, (*truth.SHAPE, 1))
    widths = np.exp(rng.normal(0, 0.15, (*truth.SHAPE, 1)))
    lags = np.arange(-8, 40, 0.1)
    hrfs = truth.hrf(delays, widths)
    trials = hrfs.scale * (hrfs.integral(lags) - hrfs.integral(lags - truth.DURATION))
    subject_delays = [-0.4, 0.3, 0.6, -0.5]
    bold = []
    events = []
    for subject, delay in enumerate(subject_delays):
        onsets = np.cumsum(rng.uniform(3, 11, 30)).round(1) + 0.05  # so that they meet the lags
        since = manual.volume_times(truth.TR, truth.VOLUMES)[:, None] - onsets - delay
        counts = np.isclose(since[:, :, None], lags).sum(axis=1)  # volumes × lags
        series = rng.normal(100 + 0.25 * trials @ counts.T, 0.06)
        bold.append(truth.write_volume(f"{subject}.nii", series))
        table = {"onset": onsets, "duration": truth.DURATION, "trial_type": "a"}
        events.append(write_tsv(f"{subject}.tsv", table))
    files = "--bold", *bold, "--events", *events, "--out", "out"
    succeed("learn", "--method", "local", *files, "--nprocs", 1, "--no-report")

    for name, expected in true_features(delays[..., 0], widths[..., 0]).items():
        errors = feature(Path("out"), name) - expected
        standardised = errors / feature(Path("out"), f"{name}SD")
        assert np.sqrt(np.mean(standardised**2)) == pytest.approx(1, abs=0.25)


def test_the_evidence_and_where_the_maps_have_values(local):
    evidence = feature(local, "evidence")
    assert evidence[truth.in_planes(truth.SILENT)].max() < 3.1
    assert evidence[STRONG | truth.in_planes(truth.WEAK)].min() > 3.1
    for path in local.glob("stat-*.nii.gz"):
        assert_array_equal(np.isfinite(load(path)), MASKS.any(axis=0))
        assert_allclose(nib.load(path).affine, truth.AFFINE, atol=1e-5)
    for entry in read_json(local / "shape.json")["local"]["maps"]:
        is_clear = feature(local, "evidence", entry["start"]) > 3.1
        assert entry["locations"] == is_clear.sum()
        for key, name in {"time_to_peak": "timeToPeak", "width": "width"}.items():
            values = feature(local, name, entry["start"])[is_clear]
            assert_allclose(entry[key], np.percentile(values, [25, 50, 75]), atol=0.006)


def test_a_stored_response_with_a_subjects_offset_is_that_subjects(local):
    members = read_json(local / "shape.json")["study"]["subjects"]
    with np.load(local / "shape_responses.npz") as file:
        arrays = dict(file)
    document = json.loads(str(arrays["document"]))
    times = arrays[document["times"]]
    curves = arrays[document["curves"]]
    locations = list(arrays[document["locations"]])
    for voxel in [(1, 4, 1), (truth.NEGATIVE, 3, 0)]:
        place = locations.index(np.ravel_multi_index(voxel, truth.SHAPE, order="F"))
        for member, delay in zip(members, SUBJECT_DELAYS + truth.DELAYS[0, *voxel], strict=True):
            coefficients = arrays[document["coefficients"][member["held_out"]]][0, place]
            (expected,) = true_shapes(times + member["offset"], [delay])
            assert_allclose(curves @ coefficients, expected, atol=0.06 * expected.max())
