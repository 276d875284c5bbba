"""Every method, and nilearn, on real task studies.

Locations are chosen by the mean of all methods' |z|, each scaled to its own top fifth, so that the
choice favours none. Signs are those of that mean.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from scipy import stats

from .common import DATA, dmopt, fit, load, show, statmap, top

STUDIES = DATA / "studies"
METHODS = ("canonical", "optimized", "adaptive", "hybrid", "study", "nilearn")
_KINDS = ("body", "faces", "places", "tools")
_CATEGORIES = ("body", "face", "house", "object", "scene", "scramble")


@dataclass(frozen=True)
class Task:
    """`contrasts` maps a label to its conditions' weights."""

    study: str
    contrasts: dict
    subjects: str = "sub-*"
    runs: tuple = ("run-01",)
    percent: bool = True
    folders: list = field(init=False)

    def __post_init__(self):
        every = sorted((STUDIES / self.study).glob(self.subjects))
        runs = [[each / run for run in self.runs if (each / run).exists()] for each in every]
        object.__setattr__(self, "folders", [each for each in runs if each])

    @property
    def flags(self):
        sums = {
            label: "".join(f'{weight:+.12f}*"{name}"' for name, weight in weights.items())
            for label, weights in self.contrasts.items()
        }
        scaling = [] if self.percent else ["--scaling", "none"]
        return ["--contrast", *(f"{label}={text}" for label, text in sums.items()), *scaling]


TASKS = {
    "hcp_wm": Task(
        "hcp_wm",
        {
            "load": {f"{n}bk_{kind}": (n - 1) / 4 for n in (0, 2) for kind in _KINDS},
            "faces": {
                f"{n}bk_{k}": w for n in (0, 2) for k, w in (("faces", 0.5), ("places", -0.5))
            },
            "all": {f"{n}bk_{kind}": 1 / 8 for n in (0, 2) for kind in _KINDS},
        },
        runs=("run-01", "run-02"),
    ),
    "mouse_opto_bold": Task(
        "mouse_opto_bold", {"light": {"light": 1}}, "sub-TPH*", ("run-02", "run-04")
    ),
    "astsa_pain": Task("astsa_pain", {"stim": {"stim": 1}}, percent=False),
    "forrest_localizer": Task(
        "forrest_localizer",
        {
            "all": dict.fromkeys(_CATEGORIES, 1 / 6),
            "faces": {"face": 1, "house": -0.5, "scene": -0.5},
        },
    ),
}


def files_of(runs):
    """The BOLD files, the events, and the flags for the masks and any confounds."""
    bold, events, masks, confounds = (
        [run / name for run in runs]
        for name in ("bold.nii.gz", "events.tsv", "mask.nii.gz", "confounds.tsv")
    )
    return bold, events, ["--mask", *masks, *["--confounds", *confounds] * confounds[0].exists()]


def _ours(task, method, flags, runs):
    bold, events, more = files_of(runs)
    with TemporaryDirectory() as out:
        fit(out, bold, events, *more, "--method", method, *task.flags, *flags)
        return {
            label: [
                statmap(out, label, "effect"),
                statmap(out, label),
                *(statmap(f"{out}/run-{n + 1}", label) for n in range(len(runs))),
            ]
            for label in task.contrasts
        }


def _nilearn(task, runs):
    def maps(runs):
        bold, events, _ = files_of(runs)
        tables = [run / "confounds.tsv" for run in runs if (run / "confounds.tsv").exists()]
        model = FirstLevelModel(
            t_r=float(nib.load(bold[0]).header.get_zooms()[3]),
            slice_time_ref=0.5,
            hrf_model="spm",
            high_pass=1 / 128,
            mask_img=runs[0] / "mask.nii.gz",
            signal_scaling=0 if task.percent else False,
        )
        read = partial(pd.read_csv, sep="\t")
        model.fit(bold, list(map(read, events)), list(map(read, tables)) or None)
        return {
            label: model.compute_contrast(
                [np.array([weights.get(c, 0) for c in each]) for each in model.design_matrices_],
                output_type="all",
            )
            for label, weights in task.contrasts.items()
        }

    with warnings.catch_warnings(action="ignore"):
        whole = maps(runs)
        parts = [maps([run]) for run in runs] if len(runs) > 1 else [whole]
    return {
        label: [
            whole[label]["effect_size"].get_fdata(),
            *(each[label]["z_score"].get_fdata() for each in (whole, *parts)),
        ]
        for label in task.contrasts
    }


def learn(task, out, *flags):
    """`dmopt learn` on all of a task's subjects."""
    runs = [run for own in task.folders for run in own]
    (bold, events, more), scaling = files_of(runs), "percent" if task.percent else "none"
    labels = ["--subjects", *(run.parent.name for run in runs), "--scaling", scaling]
    dmopt("learn", "--bold", *bold, "--events", *events, *more, *labels, "--out", out, *flags)
    return f"{out}/shape.json"


def fit_study(task, method, *flags):
    """For each contrast and subject: the effect, z, and each run's z, in the mask.

    The method `study` is `adaptive` under the shape that `dmopt learn` gives.
    """
    if method == "study" and len(task.folders) > 1:
        with TemporaryDirectory() as out:
            return fit_study(
                task, "adaptive", "--shape", learn(task, out, "--no-report", *flags), *flags
            )
    method = method.replace("study", "adaptive")
    one = partial(_nilearn, task) if method == "nilearn" else partial(_ours, task, method, flags)
    with ProcessPoolExecutor() as pool:
        subjects = list(pool.map(one, task.folders))
    mask = load(task.folders[0][0] / "mask.nii.gz") > 0
    return {
        label: [np.array([each[mask] for each in subject[label]]) for subject in subjects]
        for label in task.contrasts
    }


def scores(fitted):
    """For one contrast's maps by method: group t, subjects' z and the agreement of two runs.

    The agreement is the correlation of the runs' z over subjects and chosen locations. With one
    subject there is no group t, and the mean of the 500 highest z stands in its place.
    """
    z = {method: np.mean([maps[1] for maps in each], axis=0) for method, each in fitted.items()}
    count = -(-len(next(iter(z.values()))) // 5)
    consensus = sum(each / top(np.abs(each), count) for each in z.values())
    chosen = np.argsort(-np.abs(consensus))[:count]
    signs, table = np.sign(consensus[chosen]), {}
    for method, subjects in fitted.items():
        row = table[method] = {}
        if len(subjects) > 1:
            effects = np.array([maps[0, chosen] for maps in subjects])
            row["group t"] = np.mean(stats.ttest_1samp(effects, 0).statistic * signs)
        else:
            row["top 500 z"] = top(z[method], 500)
        row["subjects' z"] = np.mean(z[method][chosen] * signs)
        if pairs := [maps[2:4, chosen] for maps in subjects if len(maps) > 3]:
            row["runs agree"] = np.corrcoef(np.hstack(pairs))[0, 1]
    return pd.DataFrame(table)


def compare_methods(task, methods=METHODS):
    fitted = {method: fit_study(task, *method.split()) for method in methods}
    return {
        label: scores({method: maps[label] for method, maps in fitted.items()})
        for label in task.contrasts
    }


def controls(methods=("canonical", "adaptive", "study")):
    """The share of |z| above 1.96, in mice and runs that should show nothing."""
    cases = {
        "wild type": ("sub-WT*", ("run-02", "run-04")),
        "odd runs": ("sub-TPH*", ("run-01", "run-03")),
    }
    shares = {}
    for name, (subjects, runs) in cases.items():
        task = Task("mouse_opto_bold", {"light": {"light": 1}}, subjects, runs)
        for method in methods:
            z = np.array([maps[1] for maps in fit_study(task, method)["light"]])
            shares[f"{name}, {method}"] = np.mean(np.abs(z) > 1.96)
    return shares


def show_studies(methods):
    """The table of docs/validation.md."""
    print(f"| Study, contrast | {' | '.join(methods)} |")
    for name, task in TASKS.items():
        for label, table in compare_methods(task, methods).items():
            cells = (", ".join(f"{value:.2f}" for value in table[each]) for each in methods)
            print(f"| {name}, {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    show_studies(sys.argv[1:] or METHODS)
    show("Controls", controls())
