"""The first-level methods against nilearn, FILM, simulated truth, and real tasks."""

import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import fsl
import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import FirstLevelModel, run_glm

from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .amplitude import effects
from .common import DATA, dmopt, fit, haxby, load, statmap, top
from .group_null import cue_delay_probe, with_modulator
from .results import call_all, run_sections

LOCALIZER = DATA / "localizer"
FEAT = Path(fsl.__path__[0], "tests/testdata/test_feat/1stlevel_realdata.feat")
OBJECTS = "bottle+cat+chair+face+house+scissors+scrambledpix+shoe"


def _rapid(names, gaps, volumes, tr):
    return partial(event_design, seconds=volumes * tr, names=names, gaps=gaps), volumes, tr


# A function that draws the conditions, the number of volumes, and the TR.
RAPID_DESIGNS = {
    "2, 2–8, 200 × 2": _rapid("ab", (2, 8), 200, 2.0),
    "1, 2–8, 200 × 2": _rapid("a", (2, 8), 200, 2.0),
    "4, 2–6, 300 × 2": _rapid("abcd", (2, 6), 300, 2.0),
    "2, 2–6, 600 × 1": _rapid("ab", (2, 6), 600, 1.0),
    "2, 3–6, 120 × 2": _rapid("ab", (3, 6), 120, 2.0),
    "2, 4–12, 400 × 2": _rapid("ab", (4, 12), 400, 2.0),
}
DESIGNS = RAPID_DESIGNS | {
    "rare and modulator": (with_modulator, 200, 2.0),
    "slow events": _rapid("ab", (12, 20), 200, 2.0),
    "blocks": (partial(block_design, seconds=400, names="ab"), 200, 2.0),
    "cue, delay, probe": (cue_delay_probe, 200, 2.0),
}


def localizer(out, *flags):
    bold, events = [LOCALIZER / "bold.nii.gz"], [LOCALIZER / "events_av.tsv"]
    return fit(
        out,
        bold,
        events,
        "--mask",
        LOCALIZER / "mask.nii.gz",
        "--tr",
        2.4,
        "--contrast",
        "av=audio-video",
        *flags,
    )


def nilearn_z(bold, events, mask, tr, contrast, noise_model="ar1"):
    """`bold` and `events` are one file each, or lists."""
    tables = [pd.read_csv(path, sep="\t") for path in np.ravel(events)]
    model = FirstLevelModel(
        t_r=tr,
        slice_time_ref=0.5,
        hrf_model="spm",
        high_pass=1 / 128,
        mask_img=mask,
        noise_model=noise_model,
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(bold, tables).compute_contrast(contrast).get_fdata()


def against_nilearn(work):
    """Differences are relative to each map's largest value."""
    mask = load(LOCALIZER / "mask.nii.gz") > 0
    out = localizer(
        work / "ols",
        "--method",
        "canonical",
        "--noise-model",
        "ols",
        "--contrast",
        "any=audio;video",
    )
    design = pd.read_csv(out / "run-1/design.tsv", sep="\t").to_numpy()
    data = load(LOCALIZER / "bold.nii.gz")[mask].T
    fitted = run_glm(100 * (data / data.mean(axis=0) - 1), design, "ols")
    rows = np.eye(design.shape[1])
    t = compute_contrast(*fitted, rows[0] - rows[1], "t")
    f = compute_contrast(*fitted, rows[:2], "F")
    theirs = {
        ("av", "effect"): t.effect_size(),
        ("av", "variance"): t.effect_variance(),
        ("av", "t"): t.stat(),
        ("any", "F"): f.stat(),
    }
    worst = max(
        np.abs(statmap(out, *key)[mask] - v).max() / np.abs(v).max() for key, v in theirs.items()
    )
    ours = statmap(localizer(work / "ar1", "--method", "canonical", "--noise-model", "ar1"), "av")
    z = nilearn_z(
        LOCALIZER / "bold.nii.gz",
        LOCALIZER / "events_av.tsv",
        LOCALIZER / "mask.nii.gz",
        2.4,
        "audio-video",
    )
    return {
        "OLS: largest relative difference": worst,
        "AR(1): correlation of z": np.corrcoef(ours[mask], z[mask])[0, 1],
    }


def against_film(work, noise_model="spectral"):
    out, mask = work / f"film-{noise_model}", load(FEAT / "mask.nii.gz") > 0
    dmopt(
        "fit",
        "--bold",
        FEAT / "filtered_func_data.nii.gz",
        "--design",
        FEAT / "design.mat",
        "--mask",
        FEAT / "mask.nii.gz",
        "--tr",
        3,
        "--noise-model",
        noise_model,
        "--out",
        out,
        "--no-report",
    )
    labels = [
        line.split()[1]
        for line in (FEAT / "design.con").read_text().splitlines()
        if "ContrastName" in line
    ]
    return {
        f"{label}: correlation with {theirs}": np.corrcoef(
            statmap(out, label, stat)[mask], load(FEAT / f"stats/{theirs}{i}.nii.gz")[mask]
        )[0, 1]
        for i, label in enumerate(labels, 1)
        for stat, theirs in (("effect", "cope"), ("t", "tstat"))
    }


def shifted_responses(work, design, seed=0, everything_responds=True):
    """The first condition's errors and gain, with the HRF from −2 to +2 s late.

    They are: the default's error over nilearn's under AR(1), and over our canonical fit's; its gain
    with no shift; and the share of the canonical fit's z that it then keeps.
    """
    draw, volumes, tr = DESIGNS[design]
    rng, count, amplitude = np.random.default_rng(seed), 400, 3.0
    conditions, delays = draw(rng), np.repeat([-2.0, -1, 0, 1, 2], count)
    amplitudes = np.outer([amplitude * (c.name != "m") for c in conditions], np.ones(len(delays)))
    amplitudes[1:] *= everything_responds
    run = simulate_run(rng, conditions, tr, volumes, amplitudes, delays)
    bold = write_bold(work / "bold.nii", run, (5, count, 1))
    events, gain, z = write_events(work / "events.tsv", conditions), {}, {}
    for method in ("canonical", "optimized"):
        out = fit(work / method, [bold], [events], "--method", method)
        gain[method], z[method] = (
            statmap(out, "a", stat).mean(axis=(1, 2)) for stat in ("effect", "z")
        )
    percent = 100 * run.data / run.data.mean(axis=0)
    gain["nilearn"] = effects("nilearn-ar1", percent, conditions, tr).reshape(5, -1).mean(axis=1)
    error = {
        method: np.abs(np.delete(by_delay, 2) / amplitude - 1).mean()
        for method, by_delay in gain.items()
    }
    return (
        error["optimized"] / error["nilearn"],
        error["optimized"] / error["canonical"],
        gain["optimized"][2] / amplitude,
        z["optimized"][2] / z["canonical"][2],
    )


def fit_haxby(out, runs, method, contrast, *flags):
    bold, events, masks = haxby(runs)
    return fit(
        out, bold, events, "--mask", *masks, "--method", method, "--contrast", contrast, *flags
    )


def real_tasks(work, methods, runs=range(1, 13)):
    bold, events, masks = haxby(runs)
    objects = {"nilearn": top(nilearn_z(bold, events, masks[0], 2.5, OBJECTS), 20)}
    files = (LOCALIZER / name for name in ("bold.nii.gz", "events_av.tsv", "mask.nii.gz"))
    audio = {"nilearn": top(nilearn_z(*files, 2.4, "audio-video"), 100)}
    for method in ("canonical", *methods):
        out = fit_haxby(work / f"haxby-{method}", runs, method, f"all={OBJECTS}")
        objects[method] = top(statmap(out, "all"), 20)
        audio[method] = top(
            statmap(localizer(work / f"localizer-{method}", "--method", method), "av"), 100
        )
    return objects, audio


def split_half(work, method):
    """The correlation of house − face between odd and even runs, each analysed on its own."""
    maps = []
    for first in (1, 2):
        out = fit_haxby(work / f"half-{first}", range(first, 13, 2), method, "d=house-face")
        maps.append(statmap(out, "d"))
    inside = (maps[0] != 0) & (maps[1] != 0)
    return float(np.corrcoef(maps[0][inside], maps[1][inside])[0, 1])


def agreement():
    with TemporaryDirectory() as folder:
        figures = against_nilearn(Path(folder))
        with_film = against_film(Path(folder))
    for stat in ("cope", "tstat"):
        correlations = [value for name, value in with_film.items() if name.endswith(stat)]
        figures[f"FILM: least correlation with {stat}"] = min(correlations)
    return figures


def _shifted_row(design):
    with TemporaryDirectory() as folder:
        measure = partial(shifted_responses, Path(folder), design)
        of_all = np.mean([measure(seed) for seed in range(4)], axis=0)
        of_one = np.mean([measure(seed, everything_responds=False) for seed in range(4)], axis=0)
    return {
        "Error over nilearn's AR(1)": of_all[0],
        "Error over canonical's": of_all[1],
        "The same, if one condition responds": of_one[1],
        "Gain on time": of_all[2],
        "z kept on time": of_all[3],
    }


def shifted():
    return call_all({design: partial(_shifted_row, design) for design in DESIGNS})


def single_subjects():
    methods = ("canonical", "optimized", "local", "adaptive")
    with TemporaryDirectory() as folder:
        objects, audio = real_tasks(Path(folder), methods[1:])
        halves = {method: split_half(Path(folder), method) for method in methods}
    bold, events, masks = haxby()
    objects["nilearn-ols"] = top(nilearn_z(bold, events, masks[0], 2.5, OBJECTS, "ols"), 20)
    rows = {
        "Haxby, objects against rest: top 20": objects,
        "Localizer, audio − video: top 100": audio,
        "Haxby, house − face: odd against even runs": halves,
    }
    return pd.DataFrame(rows).T.rename(columns={"nilearn": "nilearn-ar1"})


SECTIONS = {section.__name__: section for section in (agreement, shifted, single_subjects)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
