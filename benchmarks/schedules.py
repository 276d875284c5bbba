"""`dmopt schedule` beside random schedules and neurodesign-plus; and `dmopt plan`'s power.

python -m benchmarks.schedules efficiency scaling fitted power pilot
"""

import json
import time
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import stats

from nipype_dmopt import FirstLevelModel
from nipype_dmopt.cli.main import main
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.noise import ar1_noise

from .common import DATA, DMOPT, load, measure
from .results import run_sections

TR, VOLUMES, NOISE, RHO = 2.0, 250, 0.66, 0.34
PAUSE, MAX_REPEATS = (1.0, 8.0), 3
DIFFERENCES = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
CONTRASTS = {"differences": ["a-b", "b-c", "a-c"], "conditions": ["a", "b", "c"]}
CONTRASTS["both"] = CONTRASTS["conditions"] + CONTRASTS["differences"]


def schedule_flags(contrasts, scale=1):
    conditions = [f"{name}:{40 * scale}:1" for name in "abc"]
    rules = "--pause", *PAUSE, "--max-repeats", MAX_REPEATS, "--contrast", *contrasts
    run = "--tr", TR, "--volumes", VOLUMES * scale, "--no-report", "--nprocs", 1
    return ["schedule", "--conditions", *conditions, *rules, *run]


def textbook_efficiency(events, rows, volumes=VOLUMES):
    """Dale's (1999) 1/tr(C(XᵀV⁻¹X)⁻¹Cᵀ), with nilearn's design and AR(1) noise of 0.3."""
    times = TR * (np.arange(volumes) + 0.5)
    columns = events[["onset", "duration", "trial_type"]]
    design = make_first_level_design_matrix(times, columns, "spm", high_pass=1 / 128).to_numpy()
    white = np.vstack([design[:1] * (1 - 0.3**2) ** 0.5, design[1:] - 0.3 * design[:-1]])
    covariance = np.linalg.inv(white.T @ white)[: rows.shape[1], : rows.shape[1]]
    return 1 / np.trace(rows @ covariance @ rows.T)


def longest_streak(labels):
    labels = pd.Series(list(labels))
    return labels.groupby((labels != labels.shift()).cumsum()).size().max()


def random_events(rng):
    """By rejection, with exponential pauses that fill the run."""
    while longest_streak(order := rng.permutation(list("abc" * 40))) > MAX_REPEATS:
        pass
    while True:
        pauses = PAUSE[0] + stats.truncexpon.rvs(7 / 2.7, scale=2.7, size=119, random_state=rng)
        onsets = 4 + np.append(0, np.cumsum(1 + pauses))
        if 480 < onsets[-1] < 492:
            return pd.DataFrame({"onset": onsets, "duration": 1.0, "trial_type": order})


def by_neurodesign(rows, seconds, starts):
    """Its genetic search for detection alone, for so long. Also returns the generations made.

    `starts` are the shares of blocked, random and m-sequence orders. It finds no schedule with at
    most three in a row in its 10,000 attempts, so it is spared that rule.
    """
    from neurodesign import Experiment, Optimisation

    # With the same mean. Under its exponential pauses, the first generation takes over five
    # minutes.
    pauses = {"model": "uniform", "min": PAUSE[0], "max": 5.1}
    experiment = Experiment(
        TR,
        [1 / 3] * 3,
        rows.tolist(),
        0.3,
        3,
        event_durations=1.0,
        inter_trial_interval=pauses,
        n_trials=120,
        resolution=0.25,
        seed=0,
    )
    start, generations = time.perf_counter(), 0
    search = Optimisation(experiment, [0, 1, 0, 0], 0, 0, seed=0, R=starts, convergence=None)
    search.add_new_designs()
    while time.perf_counter() - start < seconds:
        search.to_next_generation(seed=generations)
        generations += 1
    table = pd.DataFrame(search.bestdesign.export_schedule())
    names = np.array(list("abc"))[search.bestdesign.order]
    events = pd.DataFrame({"onset": table["event_onset"], "duration": 1.0, "trial_type": names})
    return events, generations, time.perf_counter() - start


def searched(work, contrasts, *flags):
    seconds = measure([*DMOPT, *schedule_flags(contrasts), *flags, "--out", work / "schedule"])[0]
    return pd.read_csv(work / "schedule/run-1/events.tsv", sep="\t"), seconds


def efficiency(work):
    """Over the median random schedule's. The targets are 1.5, and 30 s."""
    rng = np.random.default_rng(0)
    random = [random_events(rng) for _ in range(100)]
    every = DIFFERENCES, np.eye(3), np.vstack([np.eye(3), DIFFERENCES])
    usual = {
        name: np.median([textbook_efficiency(events, rows) for events in random])
        for name, rows in zip(CONTRASTS, every, strict=True)
    }

    def judged(events, seconds, name="differences", rows=DIFFERENCES):
        volumes = max(VOLUMES, int(events.onset.max() + 10) // 2)
        return {
            "Efficiency": textbook_efficiency(events, rows, volumes) / usual[name],
            "Seconds": seconds,
            "Most in a row": longest_streak(events.trial_type),
        }

    figures = {}
    for name, rows in zip(CONTRASTS, every, strict=True):
        figures[f"Ours: {name}"] = judged(*searched(work, CONTRASTS[name]), name, rows)
    free = "--max-repeats", 40, "--predictability", 1
    figures["Ours, with no limits"] = judged(*searched(work, CONTRASTS["differences"], *free))
    for name, starts in (("from random orders", [0, 1, 0]), ("also from blocks", [0.5, 0.5, 0])):
        with warnings.catch_warnings(action="ignore"):
            events, _, seconds = by_neurodesign(DIFFERENCES, 30, starts)
        figures[f"neurodesign-plus, {name}"] = judged(events, seconds)
    return figures


def scaling(work):
    """1,200 trials may take 30 times as long as 120."""
    flags = (schedule_flags(CONTRASTS["differences"], scale) for scale in (1, 10))
    small, large = (measure([*DMOPT, *words, "--out", work / "scaled"])[0] for words in flags)
    gain = json.loads((work / "scaled/summary.json").read_text())["runs"][0]["efficiency"]
    return {"time over 120 trials": large / small, "efficiency": gain}


def fit_simulated(rng, events, peaks, locations, volumes=VOLUMES, delay=0.0, noise=None):
    """Our default model of a run in which a's trials peak at `peaks` percent above the others'."""
    times, response = TR * (np.arange(volumes) + 0.5), canonical(delay)
    of_a = events[events.trial_type == "a"]
    course = convolve(Condition.of("a", of_a.onset, of_a.duration), response, times)
    noise = NOISE * ar1_noise(rng, (volumes, locations), RHO) if noise is None else noise
    data = 100 + course / response.peak(of_a.duration.median()) * peaks + noise
    with warnings.catch_warnings(action="ignore"):
        model = FirstLevelModel(TR, contrasts=["d=a-b"]).fit(data, events)
        return model.compute_contrast("d", output_type="all")


def fitted(work):
    """The squared mean z of fits, over that under the median of 15 random schedules."""
    rng, ours = np.random.default_rng(0), searched(work, CONTRASTS["differences"])[0]
    random, gains = [random_events(rng) for _ in range(15)], {}
    for delay in (-2.0, 0.0, 2.0):
        z = [
            fit_simulated(rng, e, 0.3, 1000, delay=delay)["z_score"].mean() for e in (ours, *random)
        ]
        gains[f"a response {delay:g} s late"] = (z[0] / np.median(z[1:])) ** 2
    return gains


def three_orders():
    """The same 96 onsets."""
    onsets, shuffled = (
        10 + 4.0 * np.arange(96),
        np.random.default_rng(0).permutation(list("ab" * 48)),
    )
    orders = {"ABAB": list("ab" * 48), "random": shuffled, "blocked": list("aaaaaabbbbbb" * 8)}
    return {
        name: pd.DataFrame({"onset": onsets, "duration": 1.0, "trial_type": order})
        for name, order in orders.items()
    }


def planned(work, events, *flags, volumes=200):
    events.to_csv(path := Path(work, "events.tsv"), sep="\t", index=False)
    words = "plan", "--events", path, "--tr", TR, "--volumes", volumes, "--json", *flags
    with redirect_stdout(StringIO()) as printed:
        assert not main([*map(str, words), "--contrast", "d=a-b"])
    return json.loads(printed.getvalue())["contrasts"][0]


def power_of_order(work, events, locations=2000):
    """Planned and reached, at p < .001: for one subject, and for 12 whose effects vary."""
    rng, flags = np.random.default_rng(0), ("--alpha", 0.001, "--trial-effect")
    alone = fit_simulated(rng, events, 0.5, locations, 200)["p_value"]
    effects = [
        fit_simulated(rng, events, rng.normal(0.3, 0.2, locations), locations, 200)["effect_size"]
        for _ in range(12)
    ]
    together = stats.ttest_1samp(effects, 0, alternative="greater").pvalue
    of_group = planned(work, events, *flags, 0.3, "--between-sd", 0.2, "--subjects", 12)
    return {
        "one subject": np.round(
            [planned(work, events, *flags, 0.5)["power"], np.mean(alone < 0.001)], 3
        ),
        "a group": np.round([of_group["group_power"], np.mean(together < 0.001)], 3),
    }


def power(work):
    rows = {}
    for order, events in three_orders().items():
        rows[order] = {}
        for who, (in_plan, reached) in power_of_order(work, events).items():
            rows[order][f"{who}, planned"] = in_plan
            rows[order][f"{who}, reached"] = reached
    return rows


def pilot(work):
    """In a real resting scan, with the effect that its typical voxel needs for 80 %."""
    bold, mask = DATA / "rest/bold.nii.gz", DATA / "rest/mask.nii.gz"
    series = load(bold)[load(mask) > 0].T
    noise, rng = 100 * (series / series.mean(axis=0) - 1), np.random.default_rng(0)
    flags = "--pilot", bold, "--pilot-mask", mask, "--alpha", 0.001, "--power", 0.8
    figures = []
    for _ in range(8):
        events = three_orders()["random"][:90].assign(trial_type=rng.permutation(list("ab" * 45)))
        effect = planned(work, events, *flags, volumes=len(noise))["required_trial_effect"]
        plan = planned(work, events, *flags, "--trial-effect", effect, volumes=len(noise))
        p = fit_simulated(rng, events, effect, noise.shape[1], len(noise), noise=noise)["p_value"]
        figures.append([plan["power"], plan["power_over_locations"], np.mean(p < 0.001)])
    names = "planned for the typical voxel", "planned over all", "reached"
    return dict(zip(names, np.mean(figures, axis=0), strict=True))


SECTIONS = {part.__name__: part for part in (efficiency, scaling, fitted, power, pilot)}

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        run_sections(__file__, SECTIONS, Path(folder))
