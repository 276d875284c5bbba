"""Every option that a command accepts can change what it writes, or else it is refused."""

import json
from contextlib import chdir
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from nipype_dmopt.io.tables.motion import MOTION
from nipype_dmopt.options.base import flag_of
from nipype_dmopt.options.checks import FIRST_LEVEL_OPTIONS, LOW_RANK_OPTIONS, STUDY_SHAPE_OPTIONS
from nipype_dmopt.options.trials import TRIAL_OPTIONS
from tests.datasets import flat_mesh, mesh_file, surface_file
from tests.helpers import SHAPE, Study, assert_refused, load, read_tsv, run, succeed, write_tsv

pytestmark = pytest.mark.slow

COMMANDS = {
    "fit": (FIRST_LEVEL_OPTIONS, 2, "fit"),
    "trials": (TRIAL_OPTIONS, 2, "trials --method canonical"),
    "learn": (STUDY_SHAPE_OPTIONS, 2, "learn"),
    "test": (LOW_RANK_OPTIONS, 9, "compare --test d=a-b --permutations 100"),
    "conditions": (LOW_RANK_OPTIONS, 9, "compare --conditions a b --permutations 100"),
}
LEARNED, SPIKES = "--method adaptive", "--confounds CONFOUNDS --fd-threshold 0.5"
RAMP = "--infusion 60 40 --infusion-delays 0 20"
# A value for each option, and the flags beside which it must matter.
TRIED = {
    "method": ("local", ""),
    "tr": ("2.1", ""),
    "slice_time_ref": ("0", ""),
    "high_pass": ("64", ""),
    "time_units": ("scans", "--tr 1.5"),
    "onset_shift": ("1", ""),
    "cut_volumes": ("end", ""),
    "run_starts": ("0 50", ""),
    "timing_format": ("afni-am2", "AFNI"),
    "event_duration": ("4", "AFNI"),
    "condition_column": ("other", ""),
    "ignore_conditions": ("c", ""),
    "amplitude_column": ("gain", ""),
    "modulators": ("gain", ""),
    "response_time": ("time", ""),
    "orthogonalize": ("", "--modulators gain time"),
    "confound_columns": ("csf", "--confounds CONFOUNDS"),
    "extra_confounds": ("more", "--confounds CONFOUNDS"),
    "confound_strategy": ("none", "--confounds CONFOUNDS"),
    "fd_threshold": ("0.5", "--confounds CONFOUNDS"),
    "dvars_threshold": ("2", "--confounds CONFOUNDS"),
    "dummy_scans": ("3", ""),
    "censor_last": ("3", ""),
    "censor_before": ("1", SPIKES),
    "censor_after": ("1", SPIKES),
    "motion_format": ("hcp", SPIKES),
    "hrf": ("derivative", "--method canonical"),
    "fir_length": ("10", "--method canonical --hrf fir"),
    "infusion": ("30 40", f"{RAMP} NO_EVENTS"),
    "infusion_delays": ("0 60", f"{RAMP} NO_EVENTS"),
    "drift_order": ("2", f"{RAMP} NO_EVENTS"),
    "smoothing_fwhm": ("5", ""),
    "surface": ("wide.gii", "SHEET --smoothing-fwhm 4"),
    "atlas": ("atlas.nii", ""),
    "auto_mask": ("brain", ""),
    "scaling": ("none", ""),
    "noise_model": ("ols", ""),
    "volume_weights": ("none", ""),
    "run_weights": ("precision", "PAIRED"),
    "write_covariance": ("", ""),
    "write_residuals": ("", ""),
    "denoise": ("2", ""),
    "snr": ("5", ""),
    "keep_z": ("0.9", ""),
    "hrf_family": ("half-cosine", ""),
    "hrf_spread": ("3", ""),
    "hrf_table": ("shape.tsv", ""),
    "design_autocorrelation": ("0.8", ""),
    "added_columns": ("1", ""),
    "shape_form": ("profile", LEARNED),
    "shape_before": ("0", LEARNED),
    "shape_length": ("12", LEARNED),
    "learn_mask": ("part.nii", LEARNED),
    "parcels": ("atlas.nii", LEARNED),
    "shape": ("shape.tsv", LEARNED),
    "inference": ("same-data", LEARNED),
    "shape_prior": ("roughness", LEARNED),
    "shape_start": ("flat", LEARNED),
    "shape_smoothing": ("outside", LEARNED),
    "max_iterations": ("1", LEARNED),
    "bootstrap": ("10", LEARNED),
    "seed": ("1", LEARNED),
    "critical_z": ("3", ""),
    "alpha": ("0.01", ""),
    "bonferroni": ("100", "--alpha 0.01"),
    "resels": ("100", "--alpha 0.01"),
    "power": ("0.9", ""),
    "noise": ("2", ""),
    "autocorrelation": ("0.8", ""),
    "peak_atlas": ("atlas.nii", ""),
    "export": ("spm", ""),
    "estimator": ("lsa", ""),
    "other_trials": ("by-condition", ""),
    "test": ("e=a", ""),
    "groups": ("x x x x x y y y y", ""),
    "within": (" ".join("xy" * 4 + "x"), ""),
    "correction": ("cluster", ""),
    "cluster_threshold": ("0.05", "--correction cluster"),
    "covariates": ("people.tsv", ""),
    "covariate_columns": ("age", "--covariates people.tsv"),
    "response_shapes": ("2", ""),
    "rank": ("1", ""),
    "separate_shapes": ("", ""),
    "selection": ("fixed", ""),
    "fwe_alpha": ("0.5", ""),
    "permutations": ("50", ""),
    "roughness": ("10", ""),
    "spatial": ("10", ""),
    "sparsity": ("0.1", "--selection fixed"),
    "lowrank_solver": ("alpg", "--selection fixed"),
    "window": ("-2 20", ""),
    "knot_spacing": ("4", ""),
    "whitening": ("none", ""),
}
CASES = sorted(
    {
        (command, name)
        for command, (groups, _, _) in COMMANDS.items()
        for group in groups
        for name, _, _ in group.declared()
    }
)


def write_run(number, data, events, rng):
    """As a BIDS name, with whatever some option needs."""
    stem, volumes = f"sub-{number}_task-x", data.shape[-1]
    head = np.pad(data, [(2, 2)] * 3 + [(0, 0)], constant_values=0)
    head[-1] = data[0].mean() + rng.normal(size=head[-1].shape)  # a scalp
    head += (1 + number % 2) * rng.normal(size=head.shape) * (head != 0)
    head[..., 30] += 10 * rng.normal(size=head.shape[:3]) * (head[..., 0] != 0)
    nib.Nifti1Image(head, np.diag([4, 4, 4, 1])).to_filename(f"{stem}_bold.nii")
    Path(f"{stem}_bold.json").write_text(json.dumps({"RepetitionTime": 2, "ScanStart": 2}))
    surface_file(data.reshape(-1, volumes).T, f"{stem}_hemi-L_bold.func.gii")
    events["other"] = rng.permutation(events["trial_type"])
    events["gain"], events["time"] = rng.uniform(0.5, 2, (2, len(events)))
    write_tsv(f"{stem}_events.tsv", events)
    for name, trials in events.groupby("trial_type"):
        with open(f"{name}.1D", "a") as file:
            print(*map("{:.2f}*{:.2f}".format, trials["onset"], trials["gain"]), file=file)
    confounds = dict(zip(MOTION, rng.normal(size=(6, volumes)) / 2000, strict=True))
    confounds["rot_x"][40:] += 0.02
    confounds |= {"csf": rng.normal(size=volumes), "std_dvars": 3.0 * (np.arange(volumes) == 60)}
    write_tsv(f"{stem}_desc-confounds_timeseries.tsv", confounds)
    write_tsv(f"{stem}_desc-more_timeseries.tsv", {"pulse": rng.normal(size=volumes)})


def write_study(runs):
    study, rng = Study(runs, "abc", delay=1.5, size=2), np.random.default_rng(0)
    for number, (data, events) in enumerate(zip(study.data, study.events, strict=True)):
        write_run(number, data, read_tsv(events), rng)
    labels = np.pad(np.indices(SHAPE)[1] // 3 + 1, 2).astype(np.int16)
    for name, values in (("atlas", labels), ("part", labels // 2)):
        nib.Nifti1Image(values, np.diag([4, 4, 4, 1])).to_filename(f"{name}.nii")
    mesh = flat_mesh(12, 10)
    for name, scale in (("narrow", 1), ("wide", 2)):
        mesh_file(mesh, f"{name}.gii", scale)
    times = np.arange(0, 30.0)
    write_tsv("shape.tsv", {"time": times, "late": times**7 * np.exp(-times)})
    write_tsv("people.tsv", {"age": rng.normal(size=runs), "score": rng.normal(size=runs)})


def words_for(command, beside, runs):
    def files(end):
        return [f"sub-{number}_task-x_{end}" for number in range(runs)]

    words = [*COMMANDS[command][2].split(), "--no-report", "--nprocs", 1, "--bold"]
    words += files("hemi-L_bold.func.gii" if "SHEET" in beside else "bold.nii")
    if "NO_EVENTS" not in beside:
        words += ["--events", *(["a.1D", "b.1D"] if "AFNI" in beside else files("events.tsv"))]
    if "PAIRED" in beside and command in ("test", "conditions"):
        words += ["--subjects", *np.minimum(range(runs), runs - 2)]
    if command in ("test", "conditions"):
        beside = beside.replace(LEARNED, "")
    for word in beside.split():
        if word == "CONFOUNDS":
            words += files("desc-confounds_timeseries.tsv")
        elif not word.isupper():
            words.append(word)
    return words


def contents(out):
    """Sidecars and summaries repeat the options, so they do not count."""
    paths = [path for path in Path(out).rglob("*") if path.is_file() and path.suffix != ".json"]
    return {
        path.relative_to(out): load(path).tobytes() if ".nii" in path.name else path.read_bytes()
        for path in paths
    }


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    @cache
    def study_with(runs):
        with chdir(folder := tmp_path_factory.mktemp("study")):
            write_study(runs)
        return folder

    return study_with


@cache
def without_the_option(*words):
    out = f"plain-{len(list(Path().glob('plain-*')))}"
    succeed(*words, "--out", out)
    return contents(out)


@pytest.mark.parametrize(("command", "name"), CASES)
def test_an_option_matters_or_the_user_is_told(command, name, folder_of, monkeypatch, tmp_path):
    value, beside = TRIED[name]
    monkeypatch.chdir(folder_of(runs := COMMANDS[command][1]))
    words = words_for(command, beside, runs)
    if (command, name) == ("trials", "timing_format"):  # trials have no modulators to show it
        assert_refused(run(*words, "--timing-format", "fsl", "--out", tmp_path), "a.1D")
        return
    changed = run(*words, flag_of(name), *value.split(), "--out", tmp_path)
    if changed.code == 2 or f"{flag_of(name)} has no effect" in changed.err:
        assert flag_of(name) in changed.err
        return
    assert changed.code == 0, changed.err
    usual = ["--surface", "narrow.gii"] if name == "surface" else []
    is_the_same = contents(tmp_path) == without_the_option(*words, *usual)
    assert not is_the_same
