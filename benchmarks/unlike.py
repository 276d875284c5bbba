"""Learned shapes where subjects, regions or trials are unlike, beside the canonical HRF."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.hrf import Response, canonical
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import fit, read_warnings, statmap
from .results import call_all, run_sections
from .shapes import ARTEFACT, learn_study, write_subject
from .trials import estimates

EVENTS, EFFECT = partial(event_design, gaps=(3, 9)), 4.0


def gains(out, parts):
    """Each part's mean effect over its truth."""
    effects = np.split(statmap(out, "a", "effect").ravel(), np.cumsum([p[0] for p in parts]))
    return [
        part_effects.mean() / part[1] for part_effects, part in zip(effects, parts, strict=False)
    ]


def study(subjects, *flags):
    """For subjects given as `write_subject`'s parts: the gains (subjects × parts) under the
    canonical HRF and under the study's shape, and the warnings of learning and of the fits.
    """
    with TemporaryDirectory() as folder:
        files = [
            write_subject(folder, seed, parts, design=EVENTS, voxels=400)
            for seed, parts in enumerate(subjects)
        ]
        said = learn_study(f"{folder}/shape", files, "--no-report", *flags)["warnings"]
        usual, learned = [], []
        for subject_files, parts in zip(files, subjects, strict=True):
            usual.append(
                gains(fit(f"{folder}/out", *subject_files, "--method", "canonical"), parts)
            )
            shape = "--method", "adaptive", "--shape", f"{folder}/shape/shape.json"
            learned.append(gains(out := fit(f"{folder}/out", *subject_files, *shape), parts))
            said += read_warnings(out)
    return np.array(usual), np.array(learned), " ".join(said)


def camps(early, late, delay):
    """So many subjects are `delay` seconds early, and so many as late. Gains are by camp."""
    usual, learned, said = study(
        [[(100, EFFECT, canonical(d))] for d in [-delay] * early + [delay] * late]
    )
    return *(
        [camp.mean() for camp in np.split(subject_gains, [early])]
        for subject_gains in (usual, learned)
    ), said


def one_region_late(subjects=4):
    """Patients are 2 s late in the large region alone. The gains are the small region's."""
    every = [
        [(150, EFFECT, canonical(d)), (50, EFFECT, canonical())]
        for d in np.repeat([0.0, 2.0], subjects)
    ]
    usual, learned, said = study(every, "--groups", *"c" * subjects, *"p" * subjects)
    return *(
        subject_gains[:, 1].reshape(2, -1).mean(axis=1) for subject_gains in (usual, learned)
    ), said


def one_subject(parts, method, seed=0):
    with TemporaryDirectory() as folder:
        files = write_subject(folder, seed, parts, runs=2, design=EVENTS)
        out = fit(f"{folder}/out", *files, "--method", method)
        return gains(out, parts), " ".join(read_warnings(out))


def speech(method, size=-6.0, seed=0):
    """More voxels move with each answer than respond."""
    return one_subject([(150, EFFECT, canonical()), (400, size, ARTEFACT)], method, seed)


def lasting_activity(method):
    """In most responding voxels, activity outlasts the trials of 1 s by 5 s."""
    times = np.arange(0, 45, 0.1)
    longer = Response.from_samples(times, canonical().trial(times, 6.0)[:, 0] / 3)
    return one_subject([(100, EFFECT, canonical()), (250, EFFECT, longer)], method)


def short_and_long(rng):
    brief, long = EVENTS(rng, 400)
    return [brief, Condition.of("b", long.onsets, 6)]


def stimulus_and_press(rng, missed=0.0, pauses=(4, 9)):
    lags = rng.uniform(2, 4, 32)
    onsets = np.cumsum(rng.uniform(*pauses, 32) + np.roll(lags, 1))
    presses = (onsets + lags)[rng.random(32) >= missed]
    return [Condition.of("a", onsets, 1), Condition.of("b", presses, 1)]


def unlike_trials(design, *flags):
    """The mean estimate of the first kind of trial where it has an effect of 4 and the second none,
    and where the second has and it has none.
    """
    rng, bold, events = np.random.default_rng(0), [], []
    sizes = EFFECT * (np.arange(300) // 100 == np.arange(2)[:, None])
    with TemporaryDirectory() as name:
        for run in range(3):
            made = simulate_run(rng, conditions := design(rng), 2.0, 200, sizes, 0.0)
            bold.append(write_bold(Path(name, f"{run}.nii"), made, (300, 1, 1)))
            events.append(write_events(Path(name, f"{run}.tsv"), conditions))
        maps, tables = estimates(Path(name), bold, events, *flags)
    first = np.vstack([m[table.condition == "a"] for m, table in zip(maps, tables, strict=True)])
    return np.nanmean(first[:, :100]), np.nanmean(first[:, 100:200])


TRIALS = {
    "1 s and 6 s": short_and_long,
    "Stimulus and press": stimulus_and_press,
    "A tenth missed, and short pauses": partial(stimulus_and_press, missed=0.1, pauses=(3, 8)),
}


def one_shape():
    """The share of the true effect that is reported."""
    outcomes = call_all(
        {
            "even": partial(camps, 8, 8, 1.5),
            "uneven": partial(camps, 12, 6, 1.0),
            "region": one_region_late,
        }
    )
    labels = {
        "even": ("8 subjects 1.5 s early, beside 8 as late", "Those 8 late ones"),
        "uneven": ("12 subjects 1 s early, beside 6 as late", "Those 6 late ones"),
        "region": ("Controls, where patients are late elsewhere", "Those patients, with groups"),
    }
    rows = {}
    for case, (usual, learned, _) in outcomes.items():
        for index, label in enumerate(labels[case]):
            rows[label] = {"canonical": usual[index], "adaptive": learned[index]}
    for label, measure in (
        ("150 voxels, while speech moves 400", speech),
        ("100 voxels, while activity lasts 5 s longer in 250", lasting_activity),
    ):
        rows[label] = {method: measure(method)[0][0] for method in ("canonical", "adaptive")}
    return rows


def trials():
    rows = {}
    for name, design in TRIALS.items():
        responding, silent = unlike_trials(design)
        pooled_responding, pooled_silent = unlike_trials(design, "--other-trials", "pooled")
        rows[name] = {
            "Truth 4: the default": responding,
            "Truth 4: pooled": pooled_responding,
            "Truth 0: the default": silent,
            "Truth 0: pooled": pooled_silent,
        }
    return rows


SECTIONS = {"one_shape": one_shape, "trials": trials}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
