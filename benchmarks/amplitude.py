"""How much of a known effect each method reports, when its model of the data is somewhat wrong."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import signal

from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import SimulatedRun
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import fit, statmap
from .noise import hcp_rest
from .results import in_parallel, run_sections
from .studies import PEERS

METHODS = (*PEERS, "canonical", "optimized")
EVENTS = partial(event_design, gaps=(3, 9))


def response(conditions, tr, volumes, delay=0.0):
    """Volumes × 1, when every condition has an effect of 1."""
    times = (np.arange(volumes) + 0.5) * tr
    return sum(convolve(condition, canonical(delay), times) for condition in conditions)


def effects(method, data, conditions, tr, confounds=None):
    """The first condition's effect at each location of `data`. A method may have flags."""
    if method in PEERS:
        matrix = build_design(Experiment.plain(conditions, tr, len(data))).matrix
        fitted = run_glm(data, matrix, PEERS[method])
        return compute_contrast(*fitted, np.eye(matrix.shape[1])[0]).effect_size()
    with TemporaryDirectory() as folder:
        run, shape = SimulatedRun(100 + data, conditions, tr), (data.shape[1], 1, 1)
        bold = write_bold(Path(folder, "bold.nii"), run, shape)
        events = write_events(Path(folder, "events.tsv"), conditions)
        flags = ["--method", *method.split(), "--scaling", "none", "--contrast", "a"]
        if confounds is not None:
            confounds.to_csv(table := Path(folder, "confounds.tsv"), sep="\t", index=False)
            flags += ["--confounds", table]
        return statmap(fit(f"{folder}/out", [bold], [events], *flags), "a", "effect").ravel()


def shifted_on_real_noise(method, seed, design=EVENTS, size=1.0):
    """The mean relative error of the amplitude, for responses 2 s early and 2 s late.

    They are added to a fast resting scan, in all of its regions, with an SD of `size` times its.
    """
    (noise,), tr = hcp_rest(rng := np.random.default_rng(seed), 600)
    conditions, errors = design(rng, tr * len(noise)), []
    amplitude = size * noise.std(axis=0) / response(conditions, tr, len(noise)).std()
    for delay in (-2.0, 2.0):
        data = noise + amplitude * response(conditions, tr, len(noise), delay)
        errors.append(abs(np.mean(effects(method, data, conditions, tr) / amplitude) - 1))
    return np.mean(errors)


# The TR, the band that is kept in hertz, and the order of a Butterworth filter run both ways.
FILTERS = {
    "low-pass at 0.2 Hz": (0.72, (0.2,), 5),
    "low-pass at 0.1 Hz": (2.0, (0.1,), 5),
    "band-pass from 0.01 to 0.1 Hz": (0.72, (0.01, 0.1), 5),
    "band-pass from 0.01 to 0.08 Hz, gentle": (2.0, (0.01, 0.08), 2),
}


def filtered_run(case, seed, delay=0.0, locations=300):
    """Data with an effect of 2 in a third of the locations, the conditions, and the TR."""
    (tr, band, order), rng = FILTERS[case], np.random.default_rng(seed)
    volumes = round(430 / tr)
    conditions, data = EVENTS(rng, tr * volumes), ar1_noise(rng, (volumes, locations))
    data[:, : locations // 3] += 2 * response(conditions, tr, volumes, delay)
    kind = "bandpass" if band[1:] else "lowpass"
    sections = signal.butter(order, np.squeeze(band), kind, output="sos", fs=1 / tr)
    return signal.sosfiltfilt(sections, data, axis=0), conditions, tr


def filtered_gain(method, seed, case, delay=0.0):
    estimated = effects(method, *filtered_run(case, seed, delay))
    return estimated[: len(estimated) // 3].mean() / 2


def noisy_volumes_cost(method, seed, design=EVENTS, real=False):
    """The error's SD when one volume in twelve has four times the noise, over that without."""
    rng = np.random.default_rng(seed)
    (noise,), tr = hcp_rest(rng, 400) if real else ([ar1_noise(rng, (200, 1000))], 2.0)
    noise = noise / noise.std(axis=0)
    conditions, noisy = design(rng, tr * len(noise)), rng.permutation(len(noise)) % 12 == 0
    extra = np.sqrt(15) * noisy[:, None] * rng.normal(size=noise.shape)
    return [
        np.mean(effects(method, series, conditions, tr) ** 2) for series in (noise + extra, noise)
    ]


def habituation_bias(method, seed, real=False, tr=2.0):
    """b − a over the response, in 30 regions that all respond. b's trials fade, around 1."""
    rng = np.random.default_rng(seed)
    (noise,), tr = hcp_rest(rng, 400) if real else ([ar1_noise(rng, (200, 30))], tr)
    noise = (noise / noise.std(axis=0))[:, :30]
    steady, fading = conditions = event_design(rng, tr * len(noise), "ab", (3, 9))
    heights = np.linspace(2, 0, len(fading.onsets))
    truth = [steady, replace(fading, amplitudes=heights)]
    data = noise + 10 * response(truth, tr, len(noise), 0.0)
    first, second = (
        effects(method, data, order, tr).mean()
        for order in (conditions, [replace(fading, name="a"), replace(steady, name="b")])
    )
    return (second - first) / 10


def censored_gain(method, seed, share):
    """Of a response 2 s late, with six conditions, motion24 and this `share` of 150 censored."""
    rng = np.random.default_rng(seed)
    conditions = event_design(rng, 300, "abcdef", (3, 7))
    data = ar1_noise(rng, (150, 600)) + 3 * response(conditions, 2.0, 150, 2.0)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(np.cumsum(rng.normal(size=(150, 6)), axis=0) / 100, columns=names)
    table["framewise_displacement"] = 1.0 * (rng.permutation(150) < share * 150)
    method += " --confound-strategy motion24 --fd-threshold 0.5"
    return effects(method, data, conditions, 2.0, table).mean() / 3


def _table(measure, cases, methods, summary=np.mean, seeds=range(6)):
    """Cases × methods: the `summary` of what `measure` gives over the seeds."""
    rows = {name: {} for name in cases}
    for name, case in cases.items():
        for method in methods:
            rows[name][method] = summary(in_parallel(partial(measure, method, **case), seeds))
    return rows


def root_ratio(pairs):
    with_them, without = np.mean(pairs, axis=0)
    return np.sqrt(with_them / without)


WITHOUT_WEIGHTS = "optimized --volume-weights none"


def shifted():
    cases = {
        "Events 3–9 s apart": {},
        "The same, weak": {"size": 0.4},
        "Events 2–6 s apart": {"design": partial(event_design, gaps=(2, 6))},
        "Events 12–20 s apart": {"design": partial(event_design, gaps=(12, 20))},
        "Blocks": {"design": block_design},
    }
    return _table(shifted_on_real_noise, cases, [*METHODS, "optimized --keep-z 0.94"])


def filtered():
    cases = {}
    for name, (tr, _, _) in FILTERS.items():
        for delay, timing in ((0, "on time"), (1, "1 s late")):
            cases[f"{name}, TR {tr:g} s; {timing}"] = {"case": name, "delay": delay}
    return _table(filtered_gain, cases, METHODS)


def noisy_volumes():
    cases = {
        "Events, simulated noise": {},
        "Blocks, simulated noise": {"design": block_design},
        "Events, HCP rest": {"real": True},
        "Blocks, HCP rest": {"design": block_design, "real": True},
    }
    methods = [*PEERS, "optimized", WITHOUT_WEIGHTS]
    return _table(noisy_volumes_cost, cases, methods, summary=root_ratio)


def habituation():
    cases = {"simulated noise": {}, "real noise": {"real": True}, "TR 3 s": {"tr": 3.0}}
    return _table(habituation_bias, cases, ["optimized", WITHOUT_WEIGHTS], seeds=range(24))


def censored():
    cases = {f"{share:.0%}": {"share": share} for share in (0, 0.1, 0.15, 0.3)}
    return _table(censored_gain, cases, ("canonical", "optimized"))


SECTIONS = {
    section.__name__: section
    for section in (shifted, filtered, noisy_volumes, habituation, censored)
}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
