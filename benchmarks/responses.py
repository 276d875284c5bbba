"""`dmopt compare --test`: real studies against nilearn, simulated patients, and null studies.

python -m benchmarks.responses real patients nulls hard
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast, expression_to_contrast_vector
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import signal

from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.methods.responses.curves import GroupCurve, differ_beyond_scatter
from nipype_dmopt.methods.responses.inference import questions, whole_response_test
from nipype_dmopt.methods.responses.subject import (
    as_if_designed_alike,
    contrast_response,
    mixing,
    run_equations,
)
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.families import half_cosines
from nipype_dmopt.model.hrf import canonical, time_grid
from nipype_dmopt.model.library import CURVES
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise

from .common import DATA, dmopt, load
from .league import LEAGUE
from .permutations import by_nilearn, in_mask, neighbours_in, smooth_noise
from .results import in_parallel, run_sections
from .studies import PEERS, files_of, fit_study

SHAPES, TR, VOLUMES = 4, 2.0, 200


def max_t(effects, signs, step_down=False):
    """The locations that a t test finds at a family-wise 5 %, the slow and obvious way."""
    flipped = signs[:, :, None] * effects
    t = np.abs(flipped.mean(axis=1) / flipped.std(axis=1))
    left = np.ones(t.shape[1], bool)
    while left.any():
        rejected = left & (np.mean(t[:, left].max(axis=1)[:, None] >= t[0], axis=0) <= 0.05)
        left &= ~rejected
        if not (step_down and rejected.any()):
            break
    return ~left


def compare(task, out, *flags):
    runs = [run for subject_runs in task.folders for run in subject_runs]
    bold, events, more = files_of(runs)
    tests = [flag.replace("--contrast", "--test") for flag in task.flags]
    more += ["--subjects", *(run.parent.name for run in runs), *tests, *flags]
    dmopt("compare", "--bold", *bold, "--events", *events, *more, "--out", out)


def real():
    """Regions found, by us and by t tests of nilearn's effects under the same sign flips."""
    rows = {}
    for name, task in ((n, t) for n, t in LEAGUE.items() if len(t.folders) >= 6):
        signs, peers = (
            sign_flips(len(task.folders), 1000, 0),
            {p: fit_study(task, p) for p in PEERS},
        )
        with TemporaryDirectory() as out:
            compare(task, out, "--no-report")
            for label in task.contrasts:
                row = rows[f"{name}: {label}"] = {}
                row["regions"] = len(peers["nilearn-ols"][label][0][0])
                for ours in ("corrected_p", "canonical_corrected_p"):
                    row[ours] = np.sum(load(Path(out, f"test-{label}/{ours}.nii.gz")) <= 0.05)
                for peer, by_contrast in peers.items():
                    effects = np.array([maps[0] for maps in by_contrast[label]])
                    row[peer] = max_t(effects, signs).sum()
                    row[f"{peer}, step-down"] = max_t(effects, signs, True).sum()
    return rows


def subject(conditions, data, row, tr=TR, *, in_groups=False):
    """The canonical effect and the shapes' coefficients of one run; or what `alike` takes."""
    experiment, names = Experiment.plain(conditions, tr, len(data)), [c.name for c in conditions]
    equations = run_equations(experiment, names, data.astype(np.float32), NoiseOptions())
    rows = np.array([row], float)
    effect = contrast_response(equations, rows, 1)
    if in_groups:
        return (
            effect,
            contrast_response(equations, rows, SHAPES, CURVES),
            mixing(equations, rows, SHAPES),
        )
    return effect, contrast_response(equations, rows, SHAPES)


def alike(subjects):
    mixings = np.array([of_subject[2] for of_subject in subjects])
    return [(effect, as_if_designed_alike(every, mixings)) for effect, every, _ in subjects]


def tested(subjects, design, seed=0, flips=500):
    signs = sign_flips(len(subjects), flips, seed)
    asked = questions(*map(np.array, zip(*subjects, strict=True)), design)
    return {name: whole_response_test(statistics, signs) for name, statistics in asked.items()}


def course(conditions, response, volumes=VOLUMES, tr=TR):
    """All conditions' response together, where one trial peaks at 1."""
    times, peak = (np.arange(volumes) + 0.5) * tr, response.peak(conditions[0].median_duration)
    return sum(convolve(condition, response, times) for condition in conditions) / peak


def patient_study(seed, height=1.5, blocks=False):
    """24 controls and 16 patients, whose responses are half as large in the first 10 of 60
    regions and 1.5 s later in the next 10. Patients have 1.5 times the noise.

    Amplitudes vary by 20 % and delays by 0.4 s, between subjects and regions.
    """
    rng, subjects = np.random.default_rng(seed), []
    for is_patient in [False] * 24 + [True] * 16:
        conditions = event_design(rng, TR * VOLUMES, ("a",), (3, 9))
        if blocks:
            conditions = [Condition.of("a", np.arange(10, 380, 40), 20.0)]
        heights, delays = height * rng.normal(1, 0.2, 60), rng.normal(0, 0.4, 60).round(1)
        heights[:10] /= 1 + is_patient
        delays[10:20] += 1.5 * is_patient
        courses = {d: course(conditions, canonical(d)) for d in set(delays.tolist())}
        data = np.hstack([courses[d] for d in delays.tolist()]) * heights
        data += (1 + is_patient / 2) * ar1_noise(rng, data.shape)
        subjects.append(subject(conditions, data, [1], in_groups=True))
    return (
        alike(subjects),
        GroupDesign.of(["control"] * 24 + ["patient"] * 16),
        conditions[0].durations[0],
    )


def patient_figures(seed, **how):
    subjects, design, duration = patient_study(seed, **how)
    significant = {
        k: v.corrected_p <= 0.05 for k, v in tested(subjects, design, seed, 1000).items()
    }
    figures = {
        "smaller regions found, of 10": significant["response"][:10].sum(),
        "  of the smaller, by the canonical test": significant["canonical"][:10].sum(),
        "later regions found, of 10": significant["response"][10:20].sum(),
        "  of the later, by the canonical test": significant["canonical"][10:20].sum(),
        "  and called different in shape": significant["shape"][10:20].sum(),
        "false calls": significant["response"][20:].sum()
        + np.delete(significant["shape"], range(10, 20)).sum(),
    }
    coefficients = np.array([of_subject[1][0] for of_subject in subjects])
    controls, patients = (GroupCurve(coefficients, design, k, duration).measures() for k in (0, 1))
    peak = how.get("height", 1.5)
    # Delays that vary flatten the mean curve a little.
    lags = time_grid(-5, 60)
    spread = np.mean([canonical(d).trial(lags, duration) for d in np.linspace(-0.66, 0.66, 9)], 0)
    peak *= spread.max() / canonical().peak(duration)[0]
    truths = {"amplitude": [-peak / 2, 0, 0], "time_to_peak": [0, 1.5, 0], "rise_time": [0, 1.5, 0]}
    for name, truth in truths.items():
        difference, truth = patients[name] - controls[name], np.repeat(truth, [10, 10, 40])
        lower, upper = difference.interval(design)
        known = np.isfinite(lower)
        figures[f"{name}: coverage"] = np.mean(((lower < truth) & (truth < upper))[known])
        figures[f"{name}: where it differs"] = np.nanmean(difference.value[truth != 0])
    return figures


def patients(studies=20):
    cases = {"events": {}, "weaker events": {"height": 1.0}, "blocks": {"blocks": True}}
    means = {}
    for name, case in cases.items():
        means[name] = _mean_over(partial(patient_figures, **case), studies)
    return pd.DataFrame(means).rename(index=str.strip)


def _mean_over(study, count, chunksize=1):
    """The mean of each figure that so many seeds of a `study` give."""
    return pd.DataFrame(in_parallel(study, range(count), chunksize)).mean()


@cache
def resting_stretches():
    """21 stretches of 400 volumes at a TR of 0.72 s, from seven people, in percent."""
    scans = [load(p)[:, 0, 0].T for p in sorted(DATA.glob("studies/hcp_rest_aal/*/*/bold.nii.gz"))]
    return [100 * (part / part.mean(axis=0) - 1) for s in scans for part in np.split(s, 3)]


@dataclass(frozen=True)
class Null:
    """All subjects share one design. Conditions a and b share the `response`, whose trials peak at
    `height` noise SDs in every region, and the last group's noise and `gain` are its own.
    """

    sizes: tuple = (20,)
    row: tuple = (1, -1)
    response: str = "late"
    height: float = 0.0
    spread: float = 1.0
    gain: float = 1.0
    rest: bool = False
    covariate: bool = False
    regions: int = 60
    damage: str = ""

    def noise(self, rng):
        if self.rest:
            chosen = rng.permutation(21)[: sum(self.sizes)]
            return [np.roll(resting_stretches()[k], rng.integers(400), axis=0) for k in chosen]
        return [ar1_noise(rng, (VOLUMES, self.regions)) for _ in range(sum(self.sizes))]

    def study(self, seed):
        rng, groups = np.random.default_rng(seed), np.repeat(range(len(self.sizes)), self.sizes)
        tr, noises = 0.72 if self.rest else TR, self.noise(rng)
        volumes = len(noises[0])
        conditions = (event_design, block_design)[seed % 2](rng, tr * volumes, ("a", "b"))
        lasting = [replace(c, durations=c.durations + 5) for c in conditions]
        shared = {
            "late": lambda: course(conditions, canonical(3.0), volumes, tr),
            "lasting": lambda: course(lasting, canonical(), volumes, tr),
            "half-cosine": lambda: course(
                conditions, half_cosines().combine(np.eye(200)[seed % 200]), volumes, tr
            ),
        }[self.response]()
        ages, subjects = rng.normal(groups, 1), []  # the groups differ in age
        for noise, group, age in zip(noises, groups, ages - ages.mean(), strict=True):
            is_last = group == len(self.sizes) - 1
            height = self.height * rng.normal(1, 0.2, noise.shape[1]) * self.gain**is_last
            data = shared * height * noise.std(axis=0) + noise * self.spread**is_last
            data += (
                self.covariate * 0.3 * age * course(conditions[:1], canonical(-1.0), volumes, tr)
            )
            if self.damage == "filter":
                data = signal.filtfilt(*signal.butter(4, 0.1, fs=1 / tr), data, axis=0)
            if self.damage == "motion":
                data += rng.normal(0, 6, (volumes, 1)) * (rng.random((volumes, 1)) < 0.1)
            subjects.append(subject(conditions, data, self.row, tr, in_groups=len(self.sizes) > 1))
        design = GroupDesign.of(groups.tolist(), {"age": ages} if self.covariate else None)
        tests = tested(alike(subjects) if len(self.sizes) > 1 else subjects, design, seed)
        if self.gain != 1:  # the groups do differ, but not in shape
            tests = {"shape": tests["shape"]}
        errors = {f"{k}: FWE": v.corrected_p.min() <= 0.05 for k, v in tests.items()}
        return errors | {f"{k}: p < .05": np.mean(v.p <= 0.05) for k, v in tests.items()}


NULLS = {
    "noise": Null(),
    "8 subjects": Null((8,)),
    "one region": Null((12,), regions=1),
    "rest": Null(rest=True, row=(1, 0)),
    "rest, shared response 3 s late": Null(rest=True, height=2),
    "shared response 3 s late": Null(height=2),
    "shared response that lasts 5 s more": Null(response="lasting", height=2),
    "shared half-cosine response": Null(response="half-cosine", height=2),
    "shared response, low-pass at 0.1 Hz": Null(height=2, damage="filter"),
    "shared response, heavy motion": Null(height=2, damage="motion"),
    "a covariate": Null(covariate=True),
    "18 and 6 with 2.5 times the noise": Null((18, 6), (1, 0), height=1, spread=2.5),
    "6 and 18 with 2.5 times the noise": Null((6, 18), (1, 0), height=1, spread=2.5),
    "18 and 6, no response": Null((18, 6), (1, 0), spread=2.5),
    "18 and 3": Null((18, 3), (1, 0), height=1, spread=2.5),
    "14 and 7 on rest": Null((14, 7), (1, 0), height=1, spread=2, rest=True),
    "three groups and a covariate": Null((10, 8, 6), (1, 0), height=1, spread=2, covariate=True),
    "18 and 6 with half the response": Null((18, 6), (1, 0), height=1, spread=2.5, gain=0.5),
    "12 and 12 with none": Null((12, 12), (1, 0), height=1, spread=1.5, gain=0),
}


def nulls(studies=300, cases=NULLS):
    return {name: 100 * _mean_over(case.study, studies, 10) for name, case in cases.items()}


def incentive_delay(seed, height=1.0, shared=0.0):
    """24 subjects. A cue of either kind is followed by an outcome after 2 to 2.5 s. In 20 of 60
    regions the reward cue's response is larger by `height` noise SDs. With `shared`, all have one
    design, and every event's response is 2 s late and so many noise SDs high.
    """
    rng, subjects, effects = np.random.default_rng(seed), [], []
    for _ in range(24):
        timing = np.random.default_rng(seed) if shared else rng
        onsets = 6 + np.cumsum(timing.uniform(7, 11, 40))
        is_reward, is_hit = timing.permutation(40) < 20, timing.random(40) < 0.6
        outcomes = onsets + 0.5 + timing.uniform(2, 2.5, 40)
        conditions = [
            Condition.of("reward", onsets[is_reward], 0.5),
            Condition.of("neutral", onsets[~is_reward], 0.5),
            Condition.of("won", outcomes[is_reward & is_hit], 1.0),
            Condition.of("lost", outcomes[is_reward & ~is_hit], 1.0),
            Condition.of("nothing", outcomes[~is_reward], 1.0),
        ]
        data = (shared or 1) * course(conditions, canonical(2.0 * bool(shared)))
        data = data + ar1_noise(rng, (VOLUMES, 60))
        sizes = height * rng.normal(1, 0.3, 20)
        data[:, :20] += course(conditions[:1], canonical()) * sizes
        subjects.append(subject(conditions, data, [1, -1, 0, 0, 0]))
        effects.append(nilearn_effect(conditions, data, "reward - neutral"))
    ours = tested(subjects, GroupDesign.of("a" * 24), seed)["response"].corrected_p <= 0.05
    peer = max_t(np.array(effects), sign_flips(24, 500, seed))
    return {"ours": ours[:20].sum(), "nilearn": peer[:20].sum(), "any false": ours[20:].any()} | {
        "any false by nilearn": peer[20:].any()
    }


def nilearn_effect(conditions, data, contrast):
    """Under AR(1)."""
    events = pd.concat(
        pd.DataFrame({"onset": c.onsets, "duration": c.durations, "trial_type": c.name})
        for c in conditions
    )
    times = TR * (np.arange(len(data)) + 0.5)
    design = make_first_level_design_matrix(times, events, "spm", high_pass=1 / 128)
    weights = expression_to_contrast_vector(contrast, design.columns)
    return compute_contrast(*run_glm(data, design.to_numpy()), weights).effect_size()


def weak_ball(seed, height=0.11):
    """The share found of a ball of 389 voxels, in 20 subjects' smooth volumes of 18³ voxels."""
    rng, mask = np.random.default_rng(seed), np.ones((18, 18, 18), bool)
    ball = (np.sum((np.indices(mask.shape) - 9) ** 2, axis=0) <= 20).ravel("F")
    subjects, effects = [], []
    for _ in range(20):
        conditions = event_design(rng, TR * VOLUMES, ("a",), (3, 9))
        noise = in_mask(smooth_noise(rng, VOLUMES, mask.shape), mask)
        data = signal.lfilter([0.95], [1, -0.3], noise, axis=0)
        data += 2 * height * course(conditions, canonical()) * ball
        subjects.append(subject(conditions, data, [1]))
        effects.append(nilearn_effect(conditions, data, "a").reshape(mask.shape, order="F"))
    asked = questions(*map(np.array, zip(*subjects, strict=True)), GroupDesign.of("a" * 20))
    shares = {}
    for name in ("max", "cluster", "tfce"):
        options = LowRankOptions(correction=name)
        test = whole_response_test(
            asked["response"], sign_flips(20, 200, seed), options, neighbours_in(mask)
        )
        shares[name] = np.mean(test.corrected_p[ball] <= 0.05)
    peer = by_nilearn(np.array(effects), mask, 200, threshold=0.001)["logp_max_mass"]
    return shares | {"nilearn's cluster mass": np.mean(peer[ball] >= -np.log10(0.05))}


def unlike_pacing(seed, height=2.0):
    """Two groups of 16 with one response, 2 s late, to trials 3–6 and 6–12 s apart."""
    rng, subjects = np.random.default_rng(seed), []
    for gaps in [(3, 6)] * 16 + [(6, 12)] * 16:
        conditions = event_design(rng, TR * VOLUMES, ("a",), gaps)
        data = course(conditions, canonical(2.0)) * height * rng.normal(1, 0.1, 60)
        data += ar1_noise(rng, data.shape)
        subjects.append(subject(conditions, data, [1], in_groups=True))
    tests = tested(alike(subjects), GroupDesign.of("a" * 16 + "b" * 16), seed)
    return {name: test.corrected_p.min() <= 0.05 for name, test in tests.items()}


def scattered_delays(seed):
    """Delays scatter by 0.7 s in 24 controls, and by 1.7 s in 24 patients, in 60 regions. In 20
    more the scatter is alike, and the patients' responses are half as large.
    """
    rng, subjects = np.random.default_rng(seed), []
    for is_patient in [False] * 24 + [True] * 24:
        conditions = event_design(rng, TR * VOLUMES, ("a",), (3, 9))
        scatter = np.repeat([1.7 if is_patient else 0.7, 0.7], [60, 20])
        delays = (np.round(4 * rng.normal(0, scatter)) / 4).tolist()
        courses = {delay: course(conditions, canonical(delay)) for delay in set(delays)}
        heights = 2 * rng.normal(1, 0.2, 80) / np.repeat([1, 1 + is_patient], [60, 20])
        data = np.hstack([courses[delay] for delay in delays]) * heights
        subjects.append(subject(conditions, data + ar1_noise(rng, data.shape), [1], in_groups=True))
    subjects, design = alike(subjects), GroupDesign.of("a" * 24 + "b" * 24)
    passes = tested(subjects, design, seed)["response"].corrected_p <= 0.05
    coefficients = np.array([of_subject[1][0] for of_subject in subjects])
    curves = [GroupCurve(coefficients, design, group, 1.0) for group in (0, 1)]
    controls, patients = (curve.measures()["amplitude"] for curve in curves)
    is_lower = passes & ((patients - controls).interval(design)[1] < 0)
    is_smaller = is_lower & [differ_beyond_scatter(*curves, location) for location in range(80)]
    return {
        "of 60 equal: a lower peak": is_lower[:60].sum(),
        "of 60 equal: called smaller": is_smaller[:60].sum(),
        "of 20 smaller: a lower peak": is_lower[60:].sum(),
        "of 20 smaller: called smaller": is_smaller[60:].sum(),
    }


HARD = {
    "An incentive delay task": (incentive_delay, 10),
    "The same, with one design and a late response": (partial(incentive_delay, shared=1.0), 60),
    "The same, three times as strong": (partial(incentive_delay, shared=3.0), 60),
    "A weak ball": (weak_ball, 12),
    "Unlike pacing": (unlike_pacing, 300),
    "Scattered delays": (scattered_delays, 10),
}


def hard(cases=HARD):
    figures = {}
    for name, (study, count) in cases.items():
        for measure, mean in _mean_over(study, count).items():
            figures[f"{name}: {measure}"] = mean
    return figures


SECTIONS = {section.__name__: section for section in (real, patients, nulls, hard)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
