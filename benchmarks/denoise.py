"""Noise regressors from the data: false positives, and the z that replicates."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import SimulatedRun, simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import fit, haxby, statmap
from .noise import hcp_rest, resting
from .results import in_parallel, run_sections
from .studies import TASKS

ACTIVE = 100


def shared_noise_runs(rng, runs, share=1.0, amplitude=2.0, voxels=1000, volumes=150):
    """Four sources reach every voxel, with `share` times the variance of its own noise."""
    loadings = (0.6 + 0.8 * rng.standard_normal((4, voxels))) * 0.7 * np.sqrt(share / 4)
    sizes = amplitude * np.outer([1, 0.5], np.arange(voxels) < ACTIVE)
    for _ in range(runs):
        run = simulate_run(rng, event_design(rng, 2.0 * volumes), 2.0, volumes, sizes)
        shared = 10 * ar1_noise(rng, (volumes, 4), 0.6) @ loadings
        yield SimulatedRun(run.data + shared, run.conditions, run.tr)


def rest_runs(rng, name, tr, runs, volumes):
    scans = resting(name)
    scan = scans[rng.integers(len(scans))]
    for index in range(runs):
        design = (block_design, event_design)[rng.integers(2)](rng, tr * volumes, "ab")
        yield SimulatedRun(1000 + 10 * scan[index * volumes :][:volumes], design, tr)


def maps_of(draw, choices, seed):
    """For each choice of --denoise: z, and the effect."""
    runs = list(draw(np.random.default_rng(seed)))
    with TemporaryDirectory() as folder:
        work, shape = Path(folder), (runs[0].data.shape[1], 1, 1)
        bold = [write_bold(work / f"{i}.nii", run, shape) for i, run in enumerate(runs)]
        events = [write_events(work / f"{i}.tsv", run.conditions) for i, run in enumerate(runs)]
        flags = ["--method", "canonical", "--contrast", "a", "--denoise"]
        outs = [fit(work / str(choice), bold, events, *flags, choice) for choice in choices]
        return [[statmap(out, "a", stat).ravel() for stat in ("z", "effect")] for out in outs]


def simulated(runs, subjects, choices=(0, "auto"), mapper=map, **how):
    one = partial(maps_of, partial(shared_noise_runs, runs=runs, **how), choices)
    z, effect = np.array(list(mapper(one, range(subjects)))).transpose(2, 1, 0, 3)
    figures = {
        "z": z[..., :ACTIVE].mean(axis=(1, 2)),
        "effect": effect[..., :ACTIVE].mean(axis=(1, 2)),
        "null %": 100 * np.mean(np.abs(z[..., ACTIVE:]) > 1.96, axis=(1, 2)),
        "group null %": 100
        * np.mean(stats.ttest_1samp(effect[..., ACTIVE:], 0, 1).pvalue < 0.05, 1),
    }
    return pd.DataFrame(figures, choices)


def at_rest(draw, designs, choices, mapper=map):
    z = np.abs(list(mapper(partial(maps_of, draw, choices), range(designs))))[:, :, 0]
    return pd.DataFrame(
        {p: 100 * np.mean(z > stats.norm.isf(p / 2), (0, 2)) for p in (0.05, 0.001)}, choices
    )


def _weakly_responding(kind, choices, seed):
    """Effects over the truth, where 40 % of the locations respond by 0.3 of the noise's SD."""
    rng = np.random.default_rng(seed)
    if kind == "regions":
        (noise,), tr = hcp_rest(rng, 300)
    else:  # shared sources with the same loadings in everyone, which a group test adds up
        loadings = 0.35 * (0.6 + 0.8 * np.random.default_rng(0).standard_normal((4, 1000)))
        noise, tr = ar1_noise(rng, (150, 1000)) + ar1_noise(rng, (150, 4), 0.6) @ loadings, 2.0
    blocks = [Condition.of("a", np.arange(rng.uniform(0, 40), tr * len(noise) - 20, 40), 20)]
    course = convolve(blocks[0], canonical(), tr * (np.arange(len(noise)) + 0.5))
    data = noise / noise.std(axis=0) + 0.3 * course * (np.arange(noise.shape[1]) % 5 < 2)
    maps = maps_of(lambda _: [SimulatedRun(1000 + 10 * data, blocks, tr)], choices, seed)
    return [effect / 0.3 for _, effect in maps]


def widespread_response(kind, choices=(0, "auto"), subjects=30, mapper=map):
    """The percentage of silent locations past a group's FDR, and the share of the true effect."""
    effects = np.array(list(mapper(partial(_weakly_responding, kind, choices), range(subjects))))
    responds, p = np.arange(effects.shape[2]) % 5 < 2, stats.ttest_1samp(effects, 0).pvalue
    passing = stats.false_discovery_control(p, axis=1) < 0.05
    figures = {"silent %": 100 * passing[:, ~responds].mean(axis=1)}
    return pd.DataFrame(figures | {"effect": effects[:, :, responds].mean(axis=(0, 2))}, choices)


def replicating(first, second, count):
    """The mean z in each map, at the other's highest voxels."""
    pairs = ((first.ravel(), second.ravel()), (second.ravel(), first.ravel()))
    return float(np.mean([b[np.argsort(-a)[:count]].mean() for a, b in pairs]))


def on_haxby(work, choice, *flags):
    maps = []
    for runs in (range(1, 13, 2), range(2, 13, 2)):
        bold, events, masks = haxby(runs)
        out = fit(
            work / "haxby",
            bold,
            events,
            "--mask",
            *masks,
            "--contrast",
            "d=house-face",
            "--denoise",
            choice,
            *flags,
        )
        maps.append(statmap(out, "d"))
    return replicating(*maps, 20)


def on_forrest(work, choice):
    """The run's halves, each fitted alone; then the whole run's top z."""
    task, maps = TASKS["forrest_localizer"], []
    (folder,) = task.folders[0]
    image, table = nib.load(folder / "bold.nii.gz"), pd.read_csv(folder / "events.tsv", sep="\t")
    half = image.shape[3] // 2
    flags = ["--mask", folder / "mask.nii.gz", "--denoise", choice, *task.flags]
    for start in (0, half):
        nib.save(image.slicer[..., start : start + half], work / "half.nii")
        shifted = table.assign(onset=table.onset - start * image.header.get_zooms()[3])
        shifted.query("-30 < onset < @half * 2").to_csv(work / "half.tsv", sep="\t", index=False)
        maps.append(
            statmap(fit(work / "half", [work / "half.nii"], [work / "half.tsv"], *flags), "all")
        )
    return replicating(*maps, 500)


CHOICES = (0, 5, "auto")


def _stacked(tables):
    """One table, whose rows name a case and a choice of --denoise."""
    table = pd.concat(tables)
    return table.set_axis([f"{case}; {choice}" for case, choice in table.index])


def shared_noise():
    cases = {
        "Half shared, one run": (1, 1.0),
        "Half shared, three runs": (3, 1.0),
        "None shared, three runs": (3, 0.0),
    }
    return _stacked(
        {
            name: simulated(runs, 20, CHOICES, in_parallel, share=share)
            for name, (runs, share) in cases.items()
        }
    )


def widespread():
    kinds = ("regions", "voxels")
    return _stacked(
        {kind: widespread_response(kind, CHOICES, mapper=in_parallel) for kind in kinds}
    )


def rest():
    cases = {
        "HCP, one run": ("studies/hcp_rest_aal", 0.72, 1, 400),
        "HCP, three runs": ("studies/hcp_rest_aal", 0.72, 3, 400),
        "The resting slice": ("rest", 2.0, 1, 193),
    }
    tables = {}
    for case, (name, tr, runs, volumes) in cases.items():
        draw = partial(rest_runs, name=name, tr=tr, runs=runs, volumes=volumes)
        tables[case] = at_rest(draw, 60, ("auto",), in_parallel)
    return _stacked(tables)


def real_tasks():
    """The z that replicates."""
    with TemporaryDirectory() as folder:
        return {
            name: {str(choice): measure(Path(folder), choice) for choice in CHOICES}
            for name, measure in (("Haxby", on_haxby), ("forrest_localizer", on_forrest))
        }


SECTIONS = {section.__name__: section for section in (shared_noise, widespread, rest, real_tasks)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
