"""The real task studies, and how each method and each peer is run on them."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

from .common import DATA, dmopt, fit, load, statmap, top
from .results import in_parallel, run_sections

STUDIES = DATA / "studies"
PEERS = {"nilearn-ols": "ols", "nilearn-ar1": "ar1"}
METHODS = ("canonical", "optimized", "adaptive", "hybrid", "local", "study", "study-local")
_FROM_A_STUDY = {"study": "adaptive", "study-local": "local"}
_KINDS = ("body", "faces", "places", "tools")
_CATEGORIES = ("body", "face", "house", "object", "scene", "scramble")


@dataclass(frozen=True)
class Task:
    """`contrasts` maps a label to its conditions' weights. `runs` are patterns of folders."""

    study: str
    contrasts: dict
    subjects: str = "sub-*"
    runs: tuple = ("run-*",)
    percent: bool = True
    folders: list = field(init=False)

    def __post_init__(self):
        every = sorted((STUDIES / self.study).glob(self.subjects))
        runs = [
            sorted(run for name in self.runs for run in subject.glob(name)) for subject in every
        ]
        object.__setattr__(self, "folders", [subject_runs for subject_runs in runs if subject_runs])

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
    ),
    "mouse_opto_bold": Task(
        "mouse_opto_bold", {"light": {"light": 1}}, "sub-TPH*", ("run-02", "run-04")
    ),
    "astsa_pain": Task("astsa_pain", {"stim": {"stim": 1}}, percent=False),
    "bang_dots": Task(
        "bang_dots",
        {
            "all": dict.fromkeys(("cl_dl", "cl_dh", "ch_dl", "ch_dh"), 1 / 4),
            "coherence": {"ch_dl": 0.5, "ch_dh": 0.5, "cl_dl": -0.5, "cl_dh": -0.5},
            "rate": {"rate": 1},
        },
        percent=False,
    ),
    "bang_self_other": Task(
        "bang_self_other", {"other": {"decide_other": 1, "decide_self": -1}}, percent=False
    ),
    # High against low coherence is about null here, so the decisions are tested against rest.
    "bang_social": Task(
        "bang_social", {"decide": {"decide_high": 0.5, "decide_low": 0.5}}, percent=False
    ),
    "mt_adaptation": Task("mt_adaptation", {"adapt": {"adapt_none": 1, "adapt_coherent": -1}}),
    "macaque_juice": Task("macaque_juice", {"juice": {"small": 1, "large": 1}}, percent=False),
    "song_faces": Task(
        "song_faces", {"correct": {"rare_correct": 1}, "error": {"rare_error": 1}}, percent=False
    ),
    "spm_faces_coarse": Task(
        "spm_faces_coarse", {"faces": dict.fromkeys(("N1", "N2", "F1", "F2"), 1 / 4)}
    ),
    "nitime_mt": Task("nitime_mt", {"motion": {"motion": 1}}, percent=False),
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
            label: [statmap(out, label, stat) for stat in ("effect", "z")]
            for label in task.contrasts
        }


def nilearn_maps(task, noise_model, runs):
    """nilearn's canonical GLM, which averages runs equally."""
    bold, events, _ = files_of(runs)
    tables = [run / "confounds.tsv" for run in runs if (run / "confounds.tsv").exists()]
    model = FirstLevelModel(
        t_r=float(nib.load(bold[0]).header.get_zooms()[3]),
        slice_time_ref=0.5,
        hrf_model="spm",
        high_pass=1 / 128,
        noise_model=noise_model,
        mask_img=runs[0] / "mask.nii.gz",
        signal_scaling=0 if task.percent else False,
        reports=False,
    )
    read, maps = partial(pd.read_csv, sep="\t"), {}
    with warnings.catch_warnings(action="ignore"):
        model.fit(bold, list(map(read, events)), list(map(read, tables)) or None)
        for label, weights in task.contrasts.items():
            rows = [
                np.array([weights.get(c, 0) for c in design]) for design in model.design_matrices_
            ]
            images = model.compute_contrast(rows, output_type="all")
            maps[label] = [images[stat].get_fdata() for stat in ("effect_size", "z_score")]
    return maps


def learn(task, out, *flags):
    """`dmopt learn` on all of a task's subjects."""
    runs = [run for subject_runs in task.folders for run in subject_runs]
    (bold, events, more), scaling = files_of(runs), "percent" if task.percent else "none"
    labels = ["--subjects", *(run.parent.name for run in runs), "--scaling", scaling]
    dmopt("learn", "--bold", *bold, "--events", *events, *more, *labels, "--out", out, *flags)
    return f"{out}/shape.json"


def fit_study(task, method, *flags):
    """For each contrast and subject: the effect and z, in the mask.

    The methods `study` and `study-local` are `adaptive` and `local` under what `dmopt learn` gives.
    """
    if method in _FROM_A_STUDY and len(task.folders) > 1:
        with TemporaryDirectory() as out:
            shape = learn(task, out, "--no-report", "--method", _FROM_A_STUDY[method], *flags)
            return fit_study(task, _FROM_A_STUDY[method], "--shape", shape, *flags)
    method = _FROM_A_STUDY.get(method, method)
    one = partial(_ours, task, method, flags)
    if method in PEERS:
        one = partial(nilearn_maps, task, PEERS[method])
    subjects = in_parallel(one, task.folders)
    mask = load(task.folders[0][0] / "mask.nii.gz") > 0
    return {
        label: [np.array([stat_map[mask] for stat_map in subject[label]]) for subject in subjects]
        for label in task.contrasts
    }


def single_subject(task, methods=(*PEERS, *METHODS[:-2]), count=500):
    """The mean of the `count` highest z, by contrast and method."""
    return pd.DataFrame(
        {
            method: {
                label: top(maps[0][1], count) for label, maps in fit_study(task, method).items()
            }
            for method in methods
        }
    )


def single_subjects():
    """The highest z in the three studies of one subject."""
    localizer = single_subject(TASKS["forrest_localizer"])
    faces = single_subject(TASKS["spm_faces_coarse"], count=1)
    motion = single_subject(TASKS["nitime_mt"], count=1)
    return {
        "forrest_localizer, all: top 500": localizer.loc["all"],
        "forrest_localizer, faces: top 500": localizer.loc["faces"],
        "SPM's face example: the peak": faces.loc["faces"],
        "nitime_mt: one filtered region": motion.loc["motion"],
    }


def controls(methods=(*PEERS, "canonical", "study", "study-local")):
    """The percentage of |z| above 1.96, in mice and runs that should show nothing."""
    cases = {
        "Control mice": ("sub-WT*", ("run-02", "run-04")),
        "Control runs": ("sub-TPH*", ("run-01", "run-03")),
    }
    rates = {name: {} for name in cases}
    for name, (subjects, runs) in cases.items():
        task = Task("mouse_opto_bold", {"light": {"light": 1}}, subjects, runs)
        for method in methods:
            z = np.array([maps[1] for maps in fit_study(task, method)["light"]])
            rates[name][method] = 100 * np.mean(np.abs(z) > 1.96)
    return rates


def mice_by_block():
    """The effect of the first block of light and of the later four, with and without weights."""
    runs = [run for folders in TASKS["mouse_opto_bold"].folders for run in folders]
    contrasts = ["first", "later", "mean=0.2*first+0.8*later"]
    effects = {}
    with TemporaryDirectory() as work:
        for number, run in enumerate(runs):
            events = pd.read_csv(run / "events.tsv", sep="\t")
            events["trial_type"] = ["first"] + ["later"] * (len(events) - 1)
            events.to_csv(f"{work}/events.tsv", sep="\t", index=False)
            for weights in ("none", "auto"):
                flags = ["--method", "canonical", "--volume-weights", weights]
                files = [run / "bold.nii.gz"], [f"{work}/events.tsv"]
                out = fit(f"{work}/out", *files, *flags, "--contrast", *contrasts)
                effects[weights, number] = {
                    label: statmap(out, label, "effect").mean()
                    for label in ("first", "later", "mean")
                }
    return pd.DataFrame(effects).T.groupby(level=0).mean()


SECTIONS = {"single_subjects": single_subjects, "controls": controls, "mice": mice_by_block}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
