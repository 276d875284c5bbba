"""Learned shapes against simulated truth: far shapes, noisy groups, intruders, bands and delays."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import Response, canonical, double_gamma, unit_scale
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.steps.simulate import write_events, write_image

from .common import dmopt, fit, load, statmap
from .results import in_parallel, run_sections

TR, VOLUMES, VOXELS, TRUE = 2.0, 200, 2000, 150
_TIMES = np.arange(-10, 60, 0.1)


def _in_units(values):
    response = Response.from_samples(_TIMES, values)
    return response.combine(unit_scale(response, 1.0))


_AFTER = np.maximum(_TIMES, 0)
SHAPES = {
    "canonical": canonical(),
    "2 s late": canonical(2.0),
    "6 s early": canonical(-6.0),
    "narrow, no undershoot": _in_units(stats.gamma.pdf(_TIMES, 7, scale=0.55)),
    "wide, deep undershoot": _in_units(double_gamma(_TIMES / 1.25, 0.4)),
    "blood volume": _in_units(np.exp(-_AFTER / 13.5) * (1 - np.exp(-((_AFTER / 3) ** 2)))),
}
ARTEFACT = _in_units(np.exp(-(((_TIMES - 1) / 0.8) ** 2)))


def write_subject(
    folder, seed, parts, noise=0.7, runs=1, design=event_design, tr=TR, voxels=VOXELS
):
    """`parts` are (voxels, amplitude, response), from the first voxel on; returns the files."""
    rng, bold, events = np.random.default_rng(seed), [], []
    times = np.arange(tr / 2, TR * VOLUMES, tr)
    for run in range(runs):
        conditions = design(rng, TR * VOLUMES, ("a", "b"))
        data, at = noise * ar1_noise(rng, (len(times), voxels)), 0
        for count, amplitude, response in parts:
            signal = sum(convolve(condition, response, times) for condition in conditions)
            data[:, at : at + count] += amplitude * (signal - signal.mean())
            at += count
        stem = Path(folder, f"sub-{seed}_run-{run}").absolute()
        bold.append(write_image(Path(f"{stem}.nii"), 1000 + 10 * data.T[:, None, None], tr))
        events.append(write_events(Path(f"{stem}.tsv"), conditions))
    return bold, events


def learn_alone(parts, seed=0, **how):
    """The first part's mean effect under `adaptive`, and shape.json."""
    with TemporaryDirectory() as folder:
        out = fit(
            f"{folder}/out", *write_subject(folder, seed, parts, **how), "--method", "adaptive"
        )
        effect = statmap(out, "a", "effect")[: parts[0][0]].mean()
        return effect, json.loads((out / "shape.json").read_text())


def likeness(shape, truth):
    return np.corrcoef(shape["response"], truth(np.array(shape["times"]))[:, 0])[0, 1]


def far_shape(name, amplitude=3.0):
    effect, shape = learn_alone([(TRUE, amplitude, SHAPES[name])])
    return effect / amplitude, likeness(shape, SHAPES[name])


def beside_an_intruder(response, amplitude, seed=0, runs=1):
    """The true voxels' effect over its truth of 2, beside 40 with another response."""
    parts = [(TRUE, 2.0, canonical()), (40, amplitude, response)]
    return learn_alone(parts, seed, runs=runs)[0] / 2


def group_effect(noise, subjects=10, mapper=map):
    """The mean effect over its truth of 4, when each subject learns a late response alone."""
    one = partial(learn_alone, [(TRUE, 4.0, canonical(2.0))], noise=noise)
    return np.mean([effect for effect, _ in mapper(one, range(subjects))]) / 4


def covered(shape, truth):
    """The share of the first 20 s in which the band holds the truth."""
    times = np.array(shape["times"])
    true = truth(times)[:, 0] * unit_scale(truth, shape["trial_duration"])
    return np.mean(
        ((shape["lower"] <= true) & (true <= shape["upper"]))[(times >= 0) & (times <= 20)]
    )


def band_coverage(name, amplitude, design=event_design, seeds=12, mapper=map):
    one = partial(learn_alone, [(TRUE, amplitude, SHAPES[name])], design=design)
    return np.mean([covered(shape, SHAPES[name]) for _, shape in mapper(one, range(seeds))])


def learn_study(folder, subjects, *flags):
    """`dmopt learn` on pairs of BOLD files and events; returns shape.json."""
    bold, events = ([path for subject in subjects for path in subject[k]] for k in (0, 1))
    labels = [str(number) for number, (runs, _) in enumerate(subjects) for _ in runs]
    files = ["--bold", *bold, "--events", *events, "--subjects", *labels]
    dmopt("learn", *files, "--out", folder, "--nprocs", 1, *flags)
    return json.loads(Path(folder, "shape.json").read_text())


def study_coverage(seed):
    """Ten subjects whose delays scatter by 0.5 s about 1.5 s."""
    delays = 1.5 + 0.5 * np.random.default_rng(seed).normal(size=10)
    with TemporaryDirectory() as folder:
        parts = ([(50, 3.0, canonical(delay))] for delay in delays)
        subjects = [
            write_subject(folder, 10 * seed + i, p, voxels=300) for i, p in enumerate(parts)
        ]
        return covered(learn_study(f"{folder}/out", subjects, "--no-report"), canonical(1.5))


def median_delay(delay, design=event_design):
    with TemporaryDirectory() as folder:
        files = write_subject(folder, 0, [(TRUE, 4.0, canonical(delay))], design=design)
        return np.nanmedian(load(fit(f"{folder}/out", *files) / "stat-delay_statmap.nii.gz"))


def far():
    return pd.DataFrame(in_parallel(far_shape, SHAPES), list(SHAPES), ["effect", "correlation"])


def harder():
    """Effects over the truth, the coverage of a study's band, and the delay map's error."""
    figures = {
        "quiet group": group_effect(0.7, mapper=in_parallel),
        "noisy group": group_effect(2.1, mapper=in_parallel),
    }
    for name, intruder in (("artefact", (ARTEFACT, 30)), ("late vein", (canonical(4.0), 15))):
        effects = in_parallel(partial(beside_an_intruder, *intruder), range(8))
        figures[f"{name}, mean"] = np.mean(effects)
        figures[f"{name}, least"] = min(effects)
    figures["band of a study"] = np.mean(in_parallel(study_coverage, range(8)))
    delays = (-2.0, -1.0, 0.0, 1.0, 2.0)
    medians = [
        in_parallel(partial(median_delay, design=design), delays)
        for design in (event_design, block_design)
    ]
    figures["delay map, largest error"] = np.abs(np.subtract(medians, delays)).max()
    return figures


def bands():
    """The percentage of the true curve that the 95 % band covers."""
    cases = {
        "Weak events": (2.0, event_design),
        "Strong events": (5.0, event_design),
        "Blocks": (1.0, block_design),
    }
    return {
        name: {
            case: 100 * band_coverage(name, amplitude, design, seeds=8, mapper=in_parallel)
            for case, (amplitude, design) in cases.items()
        }
        for name in ("2 s late", "narrow, no undershoot", "wide, deep undershoot")
    }


SECTIONS = {section.__name__: section for section in (far, harder, bands)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
