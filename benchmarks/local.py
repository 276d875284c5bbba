"""A response for each location, against simulated truth on real resting noise.

python -m benchmarks.local [amplitudes alone nulls groups dynamics sceptic maps]
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import glover_hrf, run_glm
from scipy import signal, stats

from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import Response, canonical, in_units
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import SimulatedRun
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import dmopt, fit, load, read_warnings, statmap
from .group_null import cue_delay_probe, one_condition
from .noise import resting
from .results import call_all, run_sections
from .studies import PEERS

SECONDS = 400.0
METHODS = (*PEERS, "local")
EVENTS = partial(event_design, seconds=SECONDS, gaps=(3, 9))


def resting_noise(rng, locations):
    """Regions of several stretches of HCP scans, at an SD of 1; and the TR.

    Each has a random sign, so that what all share cancels in a mean over them.
    """
    scans, volumes, parts = resting("studies/hcp_rest_aal"), round(SECONDS / 0.72), []
    while 94 * len(parts) < locations:
        scan = scans[rng.integers(len(scans))][rng.integers(1201 - volumes) :][:volumes]
        parts.append(rng.permutation(scan, axis=1) * rng.choice([-1, 1], scan.shape[1]))
    noise = np.hstack(parts)[:, :locations]
    return (noise - noise.mean(axis=0)) / noise.std(axis=0), 0.72


def simulated_noise(rng, locations):
    return ar1_noise(rng, (round(SECONDS / 2), locations)), 2.0


@cache
def glover():
    """nilearn's version, which is none of the library's members."""
    samples = glover_hrf(1.0, 10, 32.0)
    return in_units(Response.from_samples(np.linspace(0, 32, len(samples)), samples), 1.0)


def respond(conditions, times, delays, response=None):
    """Volumes × locations, for an effect of 1 in each of the `conditions` at these `delays`."""
    steps, which = np.unique(np.round(delays, 2), return_inverse=True)
    response = response or canonical()
    courses = [sum(convolve(c, response, times - delay) for c in conditions) for delay in steps]
    return np.hstack(courses)[:, which]


def a_and_b(conditions, times, delays, response=None):
    return respond([c for c in conditions if c.name in "ab"], times, delays, response)


def unspoiled(rng, data, tr):
    return data


@dataclass(frozen=True)
class Subject:
    """`truth` gives the signal from the conditions, the volumes' times and the locations' `delays`.

    The signal is multiplied by each location's `effect`, and `spoil` may then change the data.
    """

    seed: int
    delays: np.ndarray
    effect: np.ndarray | float = 6.0
    design: Callable = EVENTS
    truth: Callable = a_and_b
    noise: Callable = resting_noise
    spoil: Callable = unspoiled

    def run(self, number=0):
        rng = np.random.default_rng([self.seed, number])
        conditions = self.design(rng)
        data, tr = self.noise(rng, len(self.delays))
        times = (np.arange(len(data)) + 0.5) * tr
        data = data + self.effect * self.truth(conditions, times, self.delays)
        return SimulatedRun(100 + self.spoil(rng, data, tr), conditions, tr)

    def write(self, folder, runs=1):
        """The BOLD files and the events."""
        bold, events = [], []
        for number in range(runs):
            run, stem = self.run(number), Path(folder, f"sub-{self.seed}_run-{number}").absolute()
            bold.append(write_bold(Path(f"{stem}.nii"), run, (len(self.delays), 1, 1)))
            events.append(write_events(Path(f"{stem}.tsv"), run.conditions))
        return bold, events


def peer_effects(run, noise_model, weights):
    design = build_design(Experiment.plain(run.conditions, run.tr, len(run.data)))
    row = np.array([weights.get(name, 0.0) for name in design.names])
    return compute_contrast(*run_glm(run.data, design.matrix, noise_model), row).effect_size()


def flags_for(weights):
    expression = "".join(f"{weight:+g}*{name}" for name, weight in weights.items())
    return ["--scaling", "none", "--contrast", f"c={expression}"]


def learn(folder, files, method="local", groups=()):
    """`dmopt learn` on subjects of one run each; returns shape.json."""
    bold, events = ([pair[kind][0] for pair in files] for kind in (0, 1))
    flags = ["--method", method, "--scaling", "none", "--no-report", "--nprocs", 1]
    if len(groups):
        flags += ["--groups", *groups]
    dmopt("learn", "--bold", *bold, "--events", *events, "--out", f"{folder}/shape", *flags)
    return Path(folder, "shape", "shape.json")


def study_effects(subjects, weights=None, methods=METHODS, groups=()):
    """Each method's effects (subjects × locations), and the warnings of learning."""
    weights, effects, said = weights or {"a": 1}, {}, ""
    with TemporaryDirectory() as folder:
        files = [subject.write(folder) for subject in subjects]
        for method in methods:
            if method in PEERS:
                rows = [peer_effects(subject.run(), PEERS[method], weights) for subject in subjects]
            else:
                shape = learn(folder, files, method, groups)
                said += " ".join(json.loads(shape.read_text())["warnings"])
                flags = ["--method", method, "--shape", shape, *flags_for(weights)]
                rows = [
                    statmap(fit(f"{folder}/out", *pair, *flags), "c", "effect") for pair in files
                ]
            effects[method] = np.reshape(rows, (len(subjects), -1))
    return effects, said


def alone(subject, method="local", runs=1, weights=None):
    """One subject's effects, z and warnings."""
    with TemporaryDirectory() as folder:
        flags = ["--method", method, *flags_for(weights or {"a": 1})]
        out = fit(f"{folder}/out", *subject.write(folder, runs), *flags)
        effect, z = (statmap(out, "c", stat).ravel() for stat in ("effect", "z"))
        return effect, z, " ".join(read_warnings(out))


def scattered(locations, sd=1.0):
    return sd * np.random.default_rng(0).normal(size=locations)


def offsets(count):
    """The subjects' own delays."""
    return 0.5 * np.random.default_rng(1).normal(size=count)


def off_by_two(locations):
    return np.tile([-2.0, 2.0], locations // 2)


# Amplitudes


def study_gains(effect, subjects=24, locations=188, methods=METHODS, **how):
    """The mean effect over its truth, in the early and in the late half of the regions."""
    delays = off_by_two(locations)
    study = [Subject(i, delays + d, effect, **how) for i, d in enumerate(offsets(subjects))]
    effects, _ = study_effects(study, methods=methods)
    return {
        f"{method}, {side}": values[:, start::2].mean() / effect
        for method, values in effects.items()
        for start, side in enumerate(("early", "late"))
    }


def subject_gains(effect, runs, seeds=12, **how):
    """The same for one subject, in 40 of 188 regions; and their mean z."""
    sizes = effect * (np.arange(188) < 40)
    subjects = [Subject(seed, off_by_two(188), sizes, **how) for seed in range(seeds)]
    figures = {}
    for method in ("canonical", "local"):
        effects, z = np.mean([alone(subject, method, runs)[:2] for subject in subjects], axis=0)
        figures[f"{method}, early"] = effects[:40:2].mean() / effect
        figures[f"{method}, late"] = effects[1:40:2].mean() / effect
        figures[f"{method}, z"] = z[:40].mean()
    return figures


# False positives in a group


def percent_significant(effects, split=None, level=0.05):
    """By a test of one sample, or by Welch's of the subjects before and after `split`."""
    if split is None:
        return 100 * np.mean(stats.ttest_1samp(effects, 0).pvalue < level)
    test = stats.ttest_ind(effects[:split], effects[split:], equal_var=False)
    return 100 * np.mean(test.pvalue < level)


def null_rates(subjects, weights=None, split=None, methods=METHODS, level=0.05):
    effects, _ = study_effects(subjects, weights, methods)
    return {name: percent_significant(values, split, level) for name, values in effects.items()}


def cue_and_probe(delays, subjects=30, scatter=1.0, methods=METHODS, level=0.05, **how):
    how = {"design": cue_delay_probe} | how
    study = [Subject(i, delays + scatter * d, **how) for i, d in enumerate(offsets(subjects))]
    return null_rates(study, {"a": 1, "b": -1}, methods=methods, level=level)


def under_glover(conditions, times, delays):
    return a_and_b(conditions, times, delays, glover())


def few_and_many_trials(locations=940, group_size=30, **how):
    designs = [partial(one_condition, gaps=gaps) for gaps in ((6, 24), (2, 8))]
    delays = off_by_two(locations)
    study = [
        Subject(i, delays, design=designs[i // group_size], **how) for i in range(2 * group_size)
    ]
    return null_rates(study, split=group_size)


def unnamed_groups(sizes=(30, 30), locations=940, methods=METHODS, **how):
    delays = scattered(locations)
    study = [Subject(i, delays + 1.5 * (i >= sizes[0]), **how) for i in range(sum(sizes))]
    return null_rates(study, split=sizes[0], methods=methods)


# Named groups


def late_patients(sizes=(16, 16), share=0.25, locations=940, methods=(*METHODS, "adaptive"), **how):
    """Patients are 2 s late in a `share` of the regions. False differences there, and elsewhere."""
    is_late = np.arange(locations) < share * locations
    groups = np.repeat(["control", "patient"], sizes)
    study = [
        Subject(i, scattered(locations, 0.5) + d + 2.0 * is_late * (group == "patient"), **how)
        for i, (d, group) in enumerate(zip(offsets(len(groups)), groups, strict=True))
    ]
    effects, _ = study_effects(study, methods=methods, groups=groups)
    return {
        f"{method}, {name}": percent_significant(values[:, chosen], sizes[0])
        for method, values in effects.items()
        for name, chosen in (("late", is_late), ("alike", ~is_late))
        if chosen.any()
    }


# Conditions whose dynamics differ


def events_and_blocks(rng):
    onsets = np.arange(rng.uniform(5, 25), SECONDS - 30, 50)
    return [*event_design(rng, SECONDS, "a", (6, 16)), Condition.of("b", onsets, 20)]


def with_a_transient(conditions, times, delays):
    """A block starts with a burst of activity, which lifts its first peak to twice its level."""
    events, blocks = conditions
    burst = Condition.of("", blocks.onsets, 1, 3.0)
    level = Condition.of("", blocks.onsets, blocks.durations, 0.4)
    return respond([events, burst, level], times, delays)


def cue_and_heat(rng, heat):
    """A cue `a`, and 2 to 6 s after it `heat` seconds of the stronger `b`."""
    cues = np.cumsum(rng.uniform(12, 18, 40) + heat) - heat
    cues = cues[cues < SECONDS - 30]
    return [
        Condition.of("a", cues, 1),
        Condition.of("b", cues + rng.uniform(2, 6, len(cues)), heat),
    ]


def with_late_heat(conditions, times, delays):
    return respond(conditions[:1], times, delays) + respond(conditions[1:], times, delays + 2.5)


def with_a_later_event(conditions, times, delays, lag):
    """An event that is not modelled follows each trial, and has as large an effect."""
    return respond(conditions, times, delays) + respond(conditions, times, delays + lag)


def first_condition(
    design, truth, subjects=12, locations=94, methods=(*METHODS, "adaptive"), **how
):
    """The share of its effect that `a` keeps, and what learning said."""
    study = [Subject(i, np.zeros(locations), 6.0, design, truth, **how) for i in range(subjects)]
    effects, said = study_effects(study, methods=methods)
    return {name: values.mean() / 6 for name, values in effects.items()} | {"said": said[:90]}


# What a sceptic would try


def low_passed(rng, data, tr):
    return signal.sosfiltfilt(signal.butter(4, 0.1, fs=1 / tr, output="sos"), data, axis=0)


def with_motion(rng, data, tr):
    """One volume in twelve has five times the noise."""
    return data + 5 * rng.normal(size=data.shape) * (rng.random((len(data), 1)) < 1 / 12)


def at_a_fixed_lag(rng):
    (cues,) = event_design(rng, SECONDS - 10, "a", (10, 18))
    return [cues, Condition.of("b", cues.onsets + 4, 1)]


def one_region(studies=100):
    """Cue − probe in studies of 12 subjects and one region, which is 2 s late."""
    rates = []
    for study in range(studies):
        subjects = [
            Subject(100 * study + i, np.array([2.0]), design=cue_delay_probe) for i in range(12)
        ]
        rates.append(null_rates(subjects, {"a": 1, "b": -1}))
    return pd.DataFrame(rates).mean().to_dict()


# The maps


def map_errors(effect, subjects=16, locations=376, **how):
    """The RMS error of the maps, and how often the truth is within 1.96 SDs, in percent."""
    delays, shifts = scattered(locations), offsets(subjects)
    study = [Subject(i, delays + d, effect, **how) for i, d in enumerate(shifts)]
    with TemporaryDirectory() as folder:
        shape = learn(folder, [subject.write(folder) for subject in study])
        learned = [
            member["offset"] for member in json.loads(shape.read_text())["study"]["subjects"]
        ]
        figures = {"subjects' delays, error": np.std(learned - shifts)}
        for name, truth in (("timeToPeak", 5 + delays + shifts.mean()), ("width", 5.26)):
            values, sd = (
                load(shape.with_name(f"stat-{name}{end}_statmap.nii.gz")).ravel()
                for end in ("", "SD")
            )
            figures[f"{name}, error"] = np.sqrt(np.mean((values - truth) ** 2))
            figures[f"{name}, covered"] = 100 * np.mean(np.abs(values - truth) < 1.96 * sd)
    return figures


TABLES = {
    "amplitudes": {
        "24 subjects, weak": partial(study_gains, 1.5),
        "24 subjects, strong": partial(study_gains, 6.0),
    },
    "alone": {
        "one run, weak": partial(subject_gains, 3.0, 1),
        "one run": partial(subject_gains, 6.0, 1),
        "three runs": partial(subject_gains, 3.5, 3),
    },
    "nulls": {
        "cue − probe, scattered delays": partial(cue_and_probe, scattered(940)),
        "cue − probe, 2 s late": partial(cue_and_probe, np.full(940, 2.0), scatter=0),
        "cue − probe, Glover": partial(cue_and_probe, np.zeros(940), scatter=0, truth=under_glover),
        "27 against 80 trials": few_and_many_trials,
        "unnamed groups 1.5 s apart": unnamed_groups,
        "the same, 45 against 15": partial(unnamed_groups, (45, 15)),
        "no response": partial(null_rates, [Subject(i, np.zeros(940), 0.0) for i in range(24)]),
    },
    "groups": {
        "late in a quarter": late_patients,
        "late in three quarters": partial(late_patients, share=0.75),
        "a quarter, weak": partial(late_patients, effect=2.0),
        "a quarter, 24 against 8": partial(late_patients, (24, 8)),
        "late nowhere": partial(late_patients, share=0),
    },
    "dynamics": {
        "events beside blocks": partial(first_condition, events_and_blocks, with_a_transient),
        "cue, 10 s of heat": partial(
            first_condition, partial(cue_and_heat, heat=10), with_late_heat
        ),
        "cue, 3 s of heat": partial(first_condition, partial(cue_and_heat, heat=3), with_late_heat),
        **{
            f"an event {lag} s later": partial(
                first_condition,
                partial(EVENTS, gaps=(10, 18)),
                partial(with_a_later_event, lag=lag),
            )
            for lag in (4, 6, 9)
        },
    },
    "sceptic": {
        "low-passed": partial(cue_and_probe, scattered(940), spoil=low_passed),
        "heavy motion": partial(cue_and_probe, scattered(940), spoil=with_motion),
        "a fixed lag": partial(cue_and_probe, scattered(940), design=at_a_fixed_lag),
        "one region": one_region,
        "p < .001": partial(cue_and_probe, scattered(9400), level=0.001),
    },
    "maps": {"weak": partial(map_errors, 2.0), "strong": partial(map_errors, 6.0)},
}


def _figures(table):
    """A table's rows, without what was said in words."""
    rows = pd.DataFrame(call_all(TABLES[table])).T
    return rows.drop(columns="said", errors="ignore")


SECTIONS = {table: partial(_figures, table) for table in TABLES}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
