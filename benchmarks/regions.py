"""`compare` on surfaces, on regions, and in crowded designs."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import nilearn
import numpy as np
import pandas as pd
from scipy import stats

from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.io.images.surfaces import read_mesh
from nipype_dmopt.methods.lowrank.permutation import score_weights, sign_flip_test, usual_delay
from nipype_dmopt.methods.lowrank.statistics import run_statistics
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.options.lowrank import LowRankOptions, SplineOptions
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.lowrank.subjects import spline_basis
from nipype_dmopt.steps.simulate import write_events

from .common import dmopt, fit, load
from .noise import resting
from .results import call_all, run_sections
from .studies import TASKS

FSAVERAGE5 = Path(nilearn.__file__).parent / "datasets/data/fsaverage5"
PIAL = FSAVERAGE5 / "pial_left.gii.gz"
BASIS = spline_basis(SplineOptions())


def patch_on_the_cortex(work, subjects=12):
    """Everything responds, and in a patch of 300 vertices the second condition is 2 s late."""
    rng, sphere = np.random.default_rng(0), read_mesh(FSAVERAGE5 / "sphere_left.gii.gz")[0].points
    patch = np.argsort(np.argsort(np.linalg.norm(sphere - sphere[5000], axis=1))) < 300
    bold, events = [], []
    for index in range(subjects):
        run = simulate_run(
            rng,
            event_design(rng, 300),
            2.0,
            150,
            np.full((2, len(patch)), 4.0),
            np.outer([0, 2.0], patch),
        )
        arrays = [
            nib.gifti.GiftiDataArray(row, encoding="B64BIN") for row in run.data.astype(np.float32)
        ]
        nib.GiftiImage(darrays=arrays).to_filename(path := work / f"{index}.func.gii")
        bold.append(path)
        events.append(write_events(work / f"{index}.tsv", run.conditions))
    flags = [
        "--conditions",
        "a",
        "b",
        "--tr",
        2,
        "--surface",
        PIAL,
        "--no-first-level",
        "--nprocs",
        1,
    ]
    dmopt("compare", "--bold", *bold, "--events", *events, *flags, "--out", work / "patch")
    selected = nib.load(work / "patch/selected_mask.func.gii").agg_data() > 0
    return {"of the patch": selected[patch].mean(), "elsewhere": selected[~patch].mean()}


def finds_anything(runs, graph, permutations=200):
    """The test alone. `runs` are each subject's experiment and data."""
    every = [
        run_statistics(e, [c.name for c in e.conditions], BASIS, data.astype(np.float32))
        for e, data in runs
    ]
    total = sum(every[1:], every[0])
    delay = usual_delay(total, BASIS)
    scores = [
        score_weights(subject.gram, subject.dof, BASIS, delay) @ subject.cross for subject in every
    ]
    return (
        sign_flip_test(scores, graph, LowRankOptions(permutations=permutations)).corrected_p.min()
        <= 0.05
    )


def simulated_error_rate(graph, names, delay, same_design, studies):
    def subjects(rng):
        shared = event_design(rng, 300, names, (2, 5))
        for _ in range(12):
            design = shared if same_design else event_design(rng, 300, names, (2, 5))
            run = simulate_run(
                rng, design, 2.0, 150, np.full((len(names), graph.after.shape[1]), 4.0), delay
            )
            yield Experiment.plain(design, 2.0, 150), run.data / 10

    return np.mean(
        [finds_anything(subjects(np.random.default_rng(seed)), graph) for seed in range(studies)]
    )


def apart(count):
    return Neighbourhood.of_pairs(np.empty((0, 2), int), count, np.arange(count))


def resting_error_rate(invent, studies=100):
    designs = (invent(np.random.default_rng(seed), 288, "ab") for seed in range(studies))
    scans = resting("studies/hcp_rest_aal")
    runs = (
        [(Experiment.plain(d, 0.72, 400), s[i % 3 * 400 :][:400]) for s in scans]
        for i, d in enumerate(designs)
    )
    return np.mean([finds_anything(study_runs, apart(94)) for study_runs in runs])


def working_memory(work):
    """2-back against 0-back in tables of regions, beside the canonical t test at the same FWE."""
    bold, events, labels = [], [], []
    for index, run in enumerate(
        run for subject_runs in TASKS["hcp_wm"].folders for run in subject_runs
    ):
        table = pd.read_csv(run / "events.tsv", sep="\t")
        bold.append(work / f"series-{index}.tsv")
        events.append(work / f"events-{index}.tsv")
        labels.append(run.parent.name[4:])
        pd.DataFrame(load(run / "bold.nii.gz")[:, 0, 0].T).add_prefix("r").to_csv(
            bold[-1], sep="\t", index=False
        )
        table.assign(trial_type=table.trial_type.str[:3]).to_csv(events[-1], sep="\t", index=False)
    flags = ["--tr", 0.72, "--subjects", *labels, "--conditions", "2bk", "0bk", "--no-first-level"]
    dmopt("compare", "--bold", *bold, "--events", *events, *flags, "--out", work / "wm")
    ours = pd.read_csv(work / "wm/selected_mask.tsv", sep="\t").iloc[:, 1].to_numpy() > 0
    effects = []
    for at in range(0, len(bold), 2):
        out = fit(
            work / "one",
            bold[at : at + 2],
            events[at : at + 2],
            "--tr",
            0.72,
            "--method",
            "canonical",
            "--contrast",
            "d=2bk-0bk",
        )
        effects.append(pd.read_csv(out / "contrast-d_statmap.tsv", sep="\t").effect)
    signs = np.random.default_rng(0).choice([-1, 1], (1000, len(effects), 1))
    limit = np.percentile(
        np.abs(stats.ttest_1samp(signs * np.array(effects), 0, 1).statistic).max(axis=1), 95
    )
    usual = np.abs(stats.ttest_1samp(effects, 0).statistic) > limit
    latencies = [
        cluster["latency_difference"]
        for cluster in json.loads((work / "wm/summary.json").read_text())["clusters"]
    ]
    return {
        "compare": ours.sum(),
        "the canonical t test": usual.sum(),
        "both": (ours & usual).sum(),
        "least latency": min(latency for latency in latencies if latency is not None),
        "greatest latency": max(latency for latency in latencies if latency is not None),
    }


def findings():
    with TemporaryDirectory() as folder:
        return working_memory(Path(folder)) | patch_on_the_cortex(Path(folder))


def nulls():
    """The percentage of 100 studies with no difference that select anything."""
    crowd = [f"c{number}" for number in range(20)]
    cortex = Neighbourhood.of_pairs(read_mesh(PIAL)[0].edges(), 10_242, np.arange(10_242))
    simulated = partial(simulated_error_rate, studies=100)
    cases = {
        "On fsaverage5": partial(simulated, cortex, "ab", 0.0, same_design=False),
        "20 conditions in one design": partial(simulated, apart(200), crowd, 0.0, same_design=True),
        "The same, 2 s late": partial(simulated, apart(200), crowd, 2.0, same_design=True),
        "HCP rest, blocks": partial(resting_error_rate, block_design),
        "HCP rest, events": partial(resting_error_rate, event_design),
    }
    return {name: 100 * share for name, share in call_all(cases).items()}


SECTIONS = {"findings": findings, "nulls": nulls}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
