"""AdaptiveSPM and the hybrid."""

import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks.adaptive import late_subject, paper_simulation
from nipype_dmopt import AdaptiveSPM
from nipype_dmopt.methods.adaptive.alternate import Moments
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import Response, canonical, double_gamma
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_events
from nipype_dmopt.workflows import init_first_level_wf
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    write_bold,
    write_image,
    write_tsv,
)


def test_one_step_from_moments_equals_the_stacked_regression():
    rng = np.random.default_rng(0)
    x, y, shape = rng.normal(size=(30, 2, 5)), rng.normal(size=(30, 7)), rng.normal(size=5)
    cross = np.einsum("tki,tv->kiv", x, y)
    matrix, right = Moments(
        np.einsum("tai,tbj->aibj", x, x), np.einsum("aiv,bjv->aibj", cross, cross), 0, 0
    ).given(shape)
    stacked = np.einsum("tki,kv->tvi", x, np.linalg.lstsq(x @ shape, y)[0]).reshape(
        -1, 5
    )  # eq. 2.2
    np.testing.assert_allclose(matrix, stacked.T @ stacked)
    np.testing.assert_allclose(right, stacked.T @ y.ravel())


@pytest.mark.parametrize(
    ("form", "prior"), [("profile", "roughness"), ("convolved", "roughness"), ("convolved", "auto")]
)
@pytest.mark.slow
def test_the_papers_simulation(tmp_path, form, prior):
    figures = paper_simulation(tmp_path, form, prior=prior)
    assert figures["correlation with the truth"] >= 0.98
    assert figures["correlation between starts"] > 0.999
    assert figures["ROC area, adaptive"] > figures["ROC area, canonical"]


@pytest.mark.slow
def test_the_hybrid_beats_the_others_on_a_late_subject(tmp_path):
    errors = {
        method: region_and_voxel[0] for method, region_and_voxel in late_subject(tmp_path).items()
    }
    assert min(errors, key=errors.get) == "hybrid"
    assert {"adapt", "fit"} <= set(init_first_level_wf(method="hybrid").list_node_names())


@pytest.mark.parametrize(
    ("runs", "flags"),
    [(1, []), (3, []), (2, ["--shape-start", "fir"]), (2, ["--shape-smoothing", "outside"])],
    ids=str,
)
def test_a_late_response_is_learned_in_the_usual_units(runs, flags):
    assert "onsets are shifted" in Study(runs, delay=3.5, volumes=200).fit(
        *flags, method="adaptive"
    )
    shape, table = read_json("out/shape.json"), read_tsv("out/shape.tsv")
    assert (shape["time_to_peak"], shape["width"]) == pytest.approx((8.5, 5.2), abs=0.4)
    assert shape["trace"][-1] < 1e-4 < shape["trace"][0]
    assert statmap("out", "a", "effect")[:3].mean() == pytest.approx(4, rel=0.08)
    truth = canonical(3.5)(table.time.to_numpy())[:, 0]
    assert ((table.lower <= truth) & (truth <= table.upper)).mean() > 0.6
    assert (table.upper - table.lower).max() < 0.25 * truth.max()


@pytest.mark.parametrize("parcels", [False, True])
@pytest.mark.parametrize("size", [0.45, 2.0])
@pytest.mark.parametrize(("effect", "delay"), [(0.0, 0.0), (8.0, 1.5), (-300.0, -4.0)])
@pytest.mark.slow
def test_a_runs_shape_does_not_depend_on_that_run(size, effect, delay, parcels):
    """Also where the evidence is so weak that the shape is only partly adopted."""
    study = Study(runs=3, delay=2.5, size=size)
    labels = write_image(Path("labels.nii"), 1 + (np.arange(120) % 2).reshape(SHAPE))
    flags = ["--parcels", labels] * parcels

    def regressors():
        study.fit(*flags, method="adaptive")
        return [read_tsv(f"out/run-{n}/design.tsv").a for n in (1, 2)]

    before, sizes = regressors(), np.full((2, 120), effect) * (np.arange(120) > 30)
    other = simulate_run(np.random.default_rng(5), study.conditions[0], 2.0, 100, sizes, delay)
    write_bold(study.bold[0], replace(other, data=other.data + 5000), SHAPE)
    after, usual = regressors(), convolve(study.conditions[0][0], canonical(), np.arange(1, 200, 2))
    np.testing.assert_allclose(after[0], before[0], atol=1e-5)
    assert (
        np.abs(before[0] - usual[:, 0]).max() > 0.02 and np.abs(after[1] - before[1]).max() > 1e-3
    )


def test_null_voxels_stay_null_when_a_shape_is_adopted(study):
    rng, conditions = np.random.default_rng(1), study.conditions[0]
    amplitudes = np.full((2, 6000), 5.0) * (np.arange(6000) < 100)
    write_bold(
        study.bold[0], simulate_run(rng, conditions, 2.0, 100, amplitudes, 2.5), (60, 100, 1)
    )
    z = study.z(method="adaptive")[1:]
    assert read_json("out/shape.json")["used"]
    assert np.mean(np.abs(z) > 1.96) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize(
    ("case", "cause"),
    [("no signal", "no evidence"), ("few events", "too few events"), ("stuck", "did not converge")],
)
def test_falling_back(case, cause):
    study = Study(runs=2, delay=3.0, size=0 if case == "no signal" else 2)
    if case == "few events":
        for path in study.events:
            write_events(path, [Condition.of("a", [50], 10)])
    usual = study.z()
    said = study.fit(*["--max-iterations", 1] * (case == "stuck"), method="adaptive")
    assert cause in said and "canonical HRF" in said
    assert_same(statmap("out", "a"), usual)


def test_same_data_statistics_say_that_they_are_optimistic(study):
    study.fit(method="adaptive")
    assert "optimistic" not in Path("out/contrast-a_stat-z_statmap.json").read_text()
    assert "optimistic" in study.fit("--inference", "same-data", method="adaptive")
    assert all(read_json(path)["optimistic"] for path in Path("out").rglob("*statmap.json"))


def test_a_shape_learned_elsewhere():
    first, second = Study(2, delay=3.0, size=2), Study(delay=3.0, seed=1, folder="second")
    first.fit(out="learned", method="adaptive")
    for shape in ("learned/shape.json", "learned/shape.tsv"):
        second.fit("--shape", shape, method="adaptive")
        assert statmap("out", "a", "effect")[:3].mean() == pytest.approx(4, rel=0.1)
        first.bold[0] = shutil.copy(first.bold[0], f"moved-{shape[-3:]}.nii.gz")
        first.bold[1] = shutil.copy(first.bold[1], f"other-{shape[-3:]}.nii.gz")
        first.refuses("these very runs", flags=["--shape", shape], method="adaptive")
    alone = shutil.copy("learned/shape.tsv", "alone.tsv")
    second.refuses("alone.json", flags=["--shape", alone], method="adaptive")


def test_the_table_of_a_profile_means_what_its_json_does():
    first, second = Study(2, delay=2.0, size=2), Study(delay=2.0, seed=1, folder="second")
    for study in (first, second):
        for conditions, events in zip(study.conditions, study.events, strict=True):
            write_events(events, [Condition.of(c.name, c.onsets - 1, 3) for c in conditions])
    first.fit("--shape-form", "profile", out="learned", method="adaptive")
    maps = [second.z("--shape", f"learned/shape.{e}", method="adaptive") for e in ("json", "tsv")]
    assert_same(*maps)


@pytest.mark.parametrize("method", ["adaptive", "hybrid"])
def test_one_shape_for_each_parcel(method):
    study = Study(2, delay=np.where(np.arange(120) < 20, -2.5, 3.0), size=2, volumes=150)
    labels = write_image(
        Path("labels.nii"), np.broadcast_to(np.array([1, 7, 7, 3, 3, 0])[:, None, None], SHAPE)
    )
    assert "1 of 3 parcels" in study.fit("--parcels", labels, "--export", "feat", method=method)
    peaks = {
        label: about["time_to_peak"]
        for label, about in read_json("out/shape.json")["parcels"].items()
    }
    assert peaks == pytest.approx({"1": 2.5, "7": 8, "3": 8}, abs=0.4)
    np.testing.assert_allclose(
        statmap("out", "a", "effect").mean(axis=(1, 2)), [8, 8, 8, 0, 0, 0], atol=0.7
    )


def test_parcels_may_lie_on_another_grid_as_an_atlas_may():
    study = Study(2, delay=np.where(np.arange(120) < 20, -2.5, 3.0), size=2, volumes=150)
    labels = np.broadcast_to(np.repeat([1, 7, 7, 3, 3, 0], 2)[:, None, None], (12, *SHAPE[1:]))
    halved = nib.load(study.bold[0]).affine @ np.diag([0.5, 1, 1, 1])
    nib.Nifti1Image(labels.astype(np.int16), halved).to_filename("fine.nii")
    study.fit("--parcels", "fine.nii", method="adaptive")
    effects = statmap("out", "a", "effect").mean(axis=(1, 2))
    np.testing.assert_allclose(effects, [8, 8, 8, 0, 0, 0], atol=0.7)


def test_the_interface_learns_within_a_mask_from_unequal_overlapping_trials(study):
    rng = np.random.default_rng(0)
    conditions = [
        Condition.of(name, np.sort(rng.uniform(0, 380, 30)), rng.uniform(0, 9, 30)) for name in "ab"
    ]
    made = simulate_run(
        rng, conditions, 2.0, 200, np.full((2, 120), 2.0), np.where(np.arange(120) < 40, 3.0, -2.0)
    )
    mask = write_image(Path("mask.nii"), (np.arange(120) < 40).reshape(SHAPE))
    files = {
        "bold_files": write_bold(study.bold[0], made, SHAPE),
        "events_files": write_events(study.events[0], conditions),
    }
    outputs = AdaptiveSPM(**files, learn_mask=mask).run().outputs
    assert read_json(outputs.shape_file)["time_to_peak"] == pytest.approx(8, abs=0.4)
    assert load(outputs.effect_maps[0])[:2].mean() == pytest.approx(2, rel=0.1)
    study.refuses("equal durations", flags=["--shape-form", "profile"], method="adaptive")


@pytest.mark.parametrize("method", ["adaptive", "hybrid"])
@pytest.mark.parametrize("stretch", [0.6, 1.6])
def test_events_and_blocks_share_one_unit(study, method, stretch):
    times = np.arange(0, 50, 0.25)
    curve = double_gamma(times / stretch)
    write_tsv("true.tsv", {"time": times, "response": curve})
    starts = np.arange(10, 150, 60)
    conditions = [Condition.of("a", starts, 15), Condition.of("b", starts + [[30], [41]], 1)]
    truth, frames = Response.from_samples(times, curve), np.arange(100) * 2.0 + 1
    signal = sum(convolve(condition, truth, frames) for condition in conditions)
    data = 100 + signal + 0.01 * np.random.default_rng(0).normal(size=(100, 120))
    write_image(study.bold[0], data.T.reshape(*SHAPE, -1), 2.0)
    write_events(study.events[0], conditions)
    study.fit("--shape", "true.tsv", method=method)
    block, event = (statmap("out", name, "effect").mean() for name in "ab")
    assert event / block == pytest.approx(1, abs=0.01)
