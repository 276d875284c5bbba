"""Single trials: against simulated truth, against nilearn's loop, and decoded."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from nipype_dmopt.model.events import Condition
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import SimulatedRun, simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import dmopt, haxby, load
from .noise import resting
from .results import run_sections


def estimates(work, bold, events, *flags):
    """For each run, trials × voxels and the table."""
    dmopt(
        "trials",
        "--bold",
        *bold,
        "--events",
        *events,
        "--out",
        work / "trials",
        "--no-report",
        "--nprocs",
        1,
        *flags,
    )
    folders = [work / f"trials/run-{number}" for number in range(1, len(bold) + 1)]
    images = [load(folder / "trials.nii.gz") for folder in folders]
    return [image.reshape(-1, image.shape[3]).T for image in images], [
        pd.read_csv(folder / "trials.tsv", sep="\t") for folder in folders
    ]


def recovery(work, delay, seed=0, runs=3, voxels=300):
    """For each method, the correlation over trials with the truth, in the half that responds."""
    rng, bold, events, truths = np.random.default_rng(seed), [], [], []
    for index in range(runs):
        conditions = event_design(rng, 400, "ab", (3, 7))
        onsets = np.sort(np.concatenate([condition.onsets for condition in conditions]))
        truths.append(rng.normal(4, 3, (len(onsets), voxels)) * (np.arange(voxels) < voxels // 2))
        run = simulate_run(
            rng, [Condition.of("", t, 1) for t in onsets], 2.0, 200, truths[-1], delay
        )
        bold.append(write_bold(work / f"{index}.nii", run, (voxels, 1, 1)))
        events.append(write_events(work / f"{index}.tsv", conditions))
    correlations = {}
    for method in ("canonical", "adaptive", "adaptive --estimator lsa"):
        ours = np.vstack(estimates(work, bold, events, "--method", *method.split())[0])
        pairs = zip(ours.T[: voxels // 2], np.vstack(truths).T, strict=False)
        correlations[method] = float(np.mean([np.corrcoef(pair)[0, 1] for pair in pairs]))
    return correlations


def accuracy(maps, tables):
    """Leaving one run out."""
    runs = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    maps, labels = np.vstack(maps), pd.concat(tables).condition.to_numpy()
    usable = np.isfinite(maps).all(axis=1)
    model = make_pipeline(StandardScaler(), LinearSVC(dual=True, random_state=0))
    with warnings.catch_warnings(action="ignore"):
        return cross_val_score(
            model, maps[usable], labels[usable], groups=runs[usable], cv=LeaveOneGroupOut()
        ).mean()


def nilearn_lss(bold, events, mask, tr, trials=None, **more):
    """nilearn's recipe: a model for each trial, with the others by condition."""
    table, maps = pd.read_csv(events, sep="\t").sort_values("onset", ignore_index=True), []
    for index in table.index[:trials]:
        trial_events = table.assign(trial_type=table.trial_type.where(table.index != index, "this"))
        model = FirstLevelModel(
            t_r=tr,
            slice_time_ref=0.5,
            hrf_model="spm",
            high_pass=1 / 128,
            mask_img=mask,
            reports=False,
        )
        with warnings.catch_warnings(action="ignore"):
            maps.append(
                model.fit(bold, trial_events, **more)
                .compute_contrast("this", output_type="effect_size")
                .get_fdata()
                .ravel()
            )
    return np.array(maps), table.rename(columns={"trial_type": "condition"})


def on_haxby(work, shuffles=5):
    bold, events, masks = haxby()
    accuracies = {
        "nilearn's LSS": accuracy(
            *zip(
                *(nilearn_lss(b, e, masks[0], 2.5) for b, e in zip(bold, events, strict=True)),
                strict=True,
            )
        )
    }
    for flags in ("", "--method canonical", "--estimator lsa"):
        accuracies[flags or "the default"] = accuracy(
            *estimates(work, bold, events, "--mask", *masks, *flags.split())
        )
    rng, chance = np.random.default_rng(0), []
    for _ in range(shuffles):
        for index, path in enumerate(events):
            table = pd.read_csv(path, sep="\t")
            table.assign(trial_type=rng.permutation(table.trial_type.to_numpy())).to_csv(
                work / f"{index}.tsv", sep="\t", index=False
            )
        chance.append(
            accuracy(
                *estimates(work, bold, [work / f"{i}.tsv" for i in range(12)], "--mask", *masks)
            )
        )
    return accuracies | {"labels shuffled first (chance is 0.125)": np.mean(chance)}


def at_rest(work):
    """Two invented conditions, in four parts of each resting scan."""
    rng, scores = np.random.default_rng(0), []
    for scan in resting("studies/hcp_rest_aal"):
        parts = [SimulatedRun(1000 + 10 * stretch, [], 0.72) for stretch in np.split(scan, 4)]
        bold = [
            write_bold(work / f"{i}.nii", part, (scan.shape[1], 1, 1))
            for i, part in enumerate(parts)
        ]
        events = [
            write_events(work / f"{i}.tsv", event_design(rng, 216, "ab", (3, 7))) for i in range(4)
        ]
        scores.append(accuracy(*estimates(work, bold, events, "--denoise", "auto")))
    return {"accuracy (chance is 0.5)": np.mean(scores)}


def recovered():
    with TemporaryDirectory() as folder:
        return {
            name: pd.DataFrame([recovery(Path(folder), delay, seed) for seed in range(3)]).mean()
            for name, delay in (("On time", 0.0), ("2 s late", 2.0))
        }


def decoded():
    with TemporaryDirectory() as folder:
        return on_haxby(Path(folder)) | at_rest(Path(folder))


SECTIONS = {"recovered": recovered, "decoded": decoded}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
