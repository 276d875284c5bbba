"""`dmopt fit` on simulated truth."""

import os
import pty
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import smooth_img
from scipy import stats

from benchmarks.common import DMOPT
from nipype_dmopt.model.events import Condition
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import simulate_run
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    succeed,
    write_bold,
    write_image,
    write_tsv,
)


@pytest.mark.parametrize("method", ["canonical", "optimized"])
def test_maps_recover_the_truth_and_agree_with_each_other(method):
    Study(runs=3).fit(
        "--contrast",
        "a",
        "--contrast",
        "d=a-b",
        "--contrast",
        "any=a;b;a-b",
        "--run-weights",
        "precision",
        method=method,
    )
    effect, variance, t, z, p = (
        statmap("out", "d", stat) for stat in ("effect", "variance", "t", "z", "p")
    )
    assert (
        effect[:3].mean(),
        effect[3:].mean(),
        statmap("out", "a", "effect")[:3].mean(),
    ) == pytest.approx((2, 0, 4), abs=0.25)
    dof = read_json("out/contrast-d_stat-t_statmap.json")["dof"]
    assert dof == sum(100 - read_tsv(f"out/run-{n}/design.tsv").shape[1] for n in (1, 2, 3))
    assert_same(t, effect / np.sqrt(variance))
    assert_same(z, stats.norm.isf(stats.t.sf(t, dof)))
    assert_same(p, stats.t.sf(t, dof))
    assert_same(statmap("out", "any", "p"), stats.f.sf(statmap("out", "any", "F"), 2, dof))
    weights = np.array([1 / statmap(f"out/run-{n}", "d", "variance") for n in (1, 2, 3)])
    assert_same(
        effect, np.average([statmap(f"out/run-{n}", "d", "effect") for n in (1, 2, 3)], 0, weights)
    )


def test_runs_are_averaged_equally_by_default():
    Study(runs=3).fit()
    for stat, divisor in (("effect", 3), ("variance", 9)):
        total = sum(statmap(f"out/run-{n}", "a", stat) for n in (1, 2, 3))
        assert_same(statmap("out", "a", stat), total / divisor)
    assert read_json("out/summary.json")["settings"]["run_weights"] == "equal"


def test_the_written_design_reproduces_the_maps(study):
    study.fit("--noise-model", "ols", "--dummy-scans", 2, method="optimized")
    design, data = read_tsv("out/run-1/design.tsv").to_numpy(), study.data[0].reshape(-1, 100).T
    percent = 100 * (data / data[2:].mean(axis=0) - 1)
    beta, squares = np.linalg.lstsq(design, percent)[:2]
    assert_same(statmap("out", "a", "effect").ravel(), beta[0])
    assert_same(
        load("out/run-1/stat-residualVariance_statmap.nii.gz").ravel(),
        squares / (100 - design.shape[1]),
    )
    assert_same(
        load("out/run-1/stat-rSquared_statmap.nii.gz").ravel(),
        1 - squares / np.sum(percent[2:] ** 2, axis=0),
    )
    succeed(
        "fit",
        "--bold",
        *study.bold,
        "--design",
        "out/run-1/design.tsv",
        "--out",
        "again",
        "--no-report",
        "--noise-model",
        "ols",
    )
    assert_same(statmap("again", "b"), statmap("out", "b"))


def test_a_modulator_and_amplitudes_are_estimated(study):
    rng, onsets = np.random.default_rng(0), np.arange(4.0, 190, 6)
    rating, scale = rng.uniform(1, 7, len(onsets)), rng.uniform(0.5, 1.5, len(onsets))
    truth = [Condition.of("a", onsets, 1, scale * (3 + 1.5 * (rating - rating.mean())))]
    write_bold(
        study.bold[0], simulate_run(rng, truth, 2.0, 100, np.ones((1, 120)), noise=0.1), SHAPE
    )
    write_tsv(
        study.events[0],
        {"onset": onsets, "duration": 1, "trial_type": "a", "rating": rating, "modulation": scale},
    )
    assert "scaled by" in study.fit("--modulators", "rating", method="optimized")
    assert [statmap("out", label, "effect").mean() for label in ("a", "aXRating")] == pytest.approx(
        [3, 1.5], abs=0.08
    )
    study.refuses("applies to no condition", flags=["--modulators", "b:rating"])


def test_a_ready_design_keeps_its_names_and_f_tests_and_sheds_repeats(study):
    confounds = [
        "--confounds",
        write_tsv("c.tsv", {"csf": np.random.default_rng(0).normal(size=100)}),
    ]
    study.fit(*confounds, "--contrast", "a", "any=a;b", "--export", "feat", out="first")
    study.events, table = [], read_tsv("first/run-1/design.tsv")
    write_tsv("first/run-1/design.tsv", table[table.columns[::-1]])
    assert "redundant confounds" in study.fit(
        "--design", "first/run-1/design.tsv", *confounds, "--high-pass", 128
    )
    assert_same(statmap("out", "a"), statmap("first", "a"))
    assert_same(
        study.z("--design", "first/run-1.feat/design.mat", label="ftest1"), statmap("first", "any")
    )


def test_noise_that_a_short_run_cannot_pin_down_is_warned_of():
    study = Study(volumes=60)
    assert "pin down" not in study.fit()
    write_image(
        study.bold[0],
        1000 + 7 * np.moveaxis(ar1_noise(np.random.default_rng(0), (60, *SHAPE), 0.85), 0, -1),
        2.0,
    )
    assert "pin down" in study.fit()


def test_fir_recovers_the_response():
    Study(names="a", size=10).fit(
        "--hrf", "fir", "--contrast", "p=a_delay_2", "--contrast", "u=a_delay_8"
    )
    assert statmap("out", "p", "effect")[:3].mean() == pytest.approx(40 * 0.2, rel=0.15)
    assert statmap("out", "u", "effect")[:3].mean() < 0


def test_smoothing_equals_nilearns_also_inside_a_small_mask(study):
    mask = np.zeros(SHAPE)
    mask[1:4, 1:3, 1:3] = 1
    flags = ["--mask", write_image(Path("mask.nii"), mask), "--noise-model", "ols"]
    ours = study.z(*flags, "--smoothing-fwhm", 5)
    smooth_img(study.bold[0], 5).to_filename(study.bold[0])
    assert_same(ours, study.z(*flags), 2e-3)


def test_the_automatic_mask_finds_the_brain(demo):
    subject = demo[1][0]
    succeed(
        "fit",
        "--bold",
        subject["bold"],
        "--events",
        subject["events"],
        "--out",
        "out",
        "--no-report",
    )
    np.testing.assert_array_equal(load("out/mask.nii.gz"), load(subject["mask"]))
    np.testing.assert_array_equal(
        nib.load("out/mask.nii.gz").affine, nib.load(subject["bold"]).affine
    )


@pytest.mark.parametrize("flags", [[], ["--smoothing-fwhm", 4], ["--method", "adaptive"]], ids=str)
def test_a_run_larger_than_memory_is_fitted_from_disk(study, flags, monkeypatch):
    from nipype_dmopt.io.images.streams.disk_array import DiskArray

    expected, rows, write = study.z(*flags), [], DiskArray.__setitem__
    monkeypatch.setattr(DiskArray, "__setitem__", lambda *arguments: rows.append(write(*arguments)))
    assert_same(study.z(*flags, "--mem", "50KB"), expected)
    assert len(rows) >= 100


def test_maps_do_not_depend_on_nprocs():
    study = Study(runs=4, delay=2.0)
    assert_same(study.z(method="hybrid"), study.z("--nprocs", 2, method="hybrid"), 1e-6)


def test_every_output_has_a_sidecar_with_settings_inputs_and_version(study):
    study.fit("--high-pass", 90)
    for path in [*Path("out").rglob("*.nii.gz"), *Path("out").rglob("*.tsv")]:
        about = read_json(path.with_name(path.name.split(".")[0] + ".json"))
        assert (about["settings"]["high_pass"], about["format_version"]) == (90, 1)
        assert str(study.bold[0]) in str(about["inputs"])
        assert about["package_version"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--hrf", "fir", "--method", "optimized"], "--hrf needs --method canonical"),
        (["--snr", 1], "--snr needs --method optimized"),
        (["--method", "hybrid", "--hrf-family", "half-cosine"], "needs --method optimized"),
        (
            ["--method", "optimized", "--snr", 1, "--keep-z", 0.8],
            "--keep-z has no effect with --snr",
        ),
        (["--high-pass", 0.008], "not a frequency"),
        (["--slice-time-ref", 2], "from 0 to 1"),
        (["--tr", "nan"], "--tr must be"),
        (["--resels", 100], "Give --alpha"),
        (["--contrast", "x=a-a"], "all zero"),
        (["--confound-columns", "csf"], "no confounds file"),
        (["--method", "magic"], "invalid choice"),
        (["--bold", "bold1.nii.gz"], "given twice"),
    ],
)
def test_bad_options(study, flags, cause):
    study.refuses(cause, flags=flags)


def test_a_terminal_shows_progress_and_where_the_results_are(study):
    reader, terminal = pty.openpty()
    command = [*DMOPT, *map(str, study.command())]
    done = subprocess.run(
        command,
        stderr=terminal,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"TERM": "xterm"},
    )
    assert "━" in os.read(reader, 100_000).decode(errors="ignore")
    assert str(Path("out").absolute()) in done.stdout


@pytest.mark.slow
def test_the_demo_ends_in_maps_reports_and_a_smaller_error():
    printed = succeed("demo", "here").out
    canonical, optimized, learned = map(float, printed.split("mean error")[1].split()[:3])
    assert learned < 0.1 * canonical and optimized < 0.9 * canonical
    assert (
        "--method local" in Path("here/optimized/sub-01/sub-01_task-demo_report.html").read_text()
    )
    assert len(list(Path("here/optimized").rglob("*report.html"))) == 12
    selected = load("here/optimized/group/task-demo_compare-facesVsHouses/selected_mask.nii.gz")
    assert selected[14:19, 14:19, 2:6].sum() >= 0.9 * max(selected.sum(), 100)
