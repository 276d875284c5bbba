"""AdaptiveSPM on Bai et al.'s simulation, and the hybrid on a subject who is late."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.metrics import roc_auc_score

from nipype_dmopt.io.stored.shapes import read_responses
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import bai_study, simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import fit, statmap
from .results import run_sections


def paper_simulation(work, form="profile", unit_norm=False, high_pass=0, prior="roughness"):
    """The paper's model has no drift, so by default there is no filter."""
    run, truth, profile = bai_study(np.random.default_rng(0), unit_norm=unit_norm)
    files = (
        [write_bold(work / "bold.nii", run, (30, 30, 10))],
        [write_events(work / "events.tsv", run.conditions)],
    )

    def area(out):
        return np.mean(
            [
                roc_auc_score(is_active, statmap(out, f"task{i}").ravel())
                for i, is_active in enumerate(truth, 1)
            ]
        )

    figures = {
        "ROC area, canonical": area(
            fit(work / "c", *files, "--method", "canonical", "--high-pass", high_pass)
        )
    }
    learned = []
    for start in ("flat" if prior == "roughness" else "canonical", "canonical"):
        out = fit(
            work / "a",
            *files,
            "--method",
            "adaptive",
            "--shape-form",
            form,
            "--shape-start",
            start,
            "--shape-prior",
            prior,
            "--high-pass",
            high_pass,
        )
        shape = json.loads((out / "shape.json").read_text())
        (work / "learned.json").write_text(json.dumps(shape | {"response": shape["learned"]}))
        learned.append(
            read_responses(work / "learned.json").trial((np.arange(30) + 0.5) * run.tr, 60.0)[:, 0]
        )
    return figures | {
        "ROC area, adaptive": area(out),
        "correlation with the truth": np.corrcoef(learned[1], profile)[0, 1],
        "correlation between starts": np.corrcoef(*learned)[0, 1],
        "adopted": shape["used"],
    }


def late_subject(work, seed=0, runs=3, amplitude=5.0):
    """Each method's error of region means, and of voxels, where regions are 0.5 to 3.5 s late."""
    rng, delays = np.random.default_rng(seed), np.repeat(np.linspace(0.5, 3.5, 7), 100)
    amplitudes = np.pad(np.full((2, len(delays)), amplitude), ((0, 0), (0, 1300)))
    bold, events = [], []
    for index in range(runs):
        conditions = event_design(rng, 400)
        run = simulate_run(rng, conditions, 2.0, 200, amplitudes, np.pad(delays, (0, 1300)))
        bold.append(write_bold(work / f"bold-{index}.nii", run, (20, 100, 1)))
        events.append(write_events(work / f"events-{index}.tsv", conditions))
    errors = {}
    for method in ("canonical", "optimized", "adaptive", "hybrid"):
        relative = (
            statmap(fit(work / method, bold, events, "--method", method), "a", "effect")[:7]
            / amplitude
            - 1
        )
        errors[method] = np.array([np.abs(relative.mean(axis=1)).mean(), np.abs(relative).mean()])
    return errors


def paper():
    cases = {
        "The paper's profile form, with no drift": {},
        "The convolved form, with no drift": {"form": "convolved"},
        "The convolved form, with the default drift": {"form": "convolved", "high_pass": 128},
        "The default prior, with no drift": {"form": "convolved", "prior": "auto"},
        "A profile of norm 1, a far weaker signal": {"unit_norm": True},
    }
    with TemporaryDirectory() as folder:
        return {name: paper_simulation(Path(folder), **case) for name, case in cases.items()}


def late():
    """The mean error of the regions' amplitudes, over four subjects."""
    with TemporaryDirectory() as folder:
        subjects = [late_subject(Path(folder), seed) for seed in range(4)]
    return {method: np.mean([errors[method][0] for errors in subjects]) for method in subjects[0]}


SECTIONS = {"paper": paper, "late": late}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
