"""False positives and power of each noise model: fast scans, mixed tissue, real rest, infusions."""

import warnings
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm

from nipype_dmopt.glm.estimates import estimate, fixed_effects, statistics
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.methods.optimizer.runs.infusion import optimize_infusion
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.infusion import infusion_columns
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise, rhythm, scanner_noise

from .common import DATA, load
from .results import in_parallel, run_sections

MODELS = ("spectral", "nilearn")


def blocks_of_20(rng, seconds, names):
    onsets = np.arange(rng.uniform(0, 40), seconds - 20, 40)
    return [Condition.of(name, onsets[i::2], 20) for i, name in enumerate(names)]


def with_rhythms(rng, noise, tr, shares, uneven=False):
    """`shares` of the variance, by frequency. If `uneven`, voxels have more or less of each."""
    total = noise * np.sqrt(1 - sum(shares.values()))
    for hertz, share in shares.items():
        amount = share * rng.exponential(size=noise.shape[1]) if uneven else share
        total += np.sqrt(amount) * noise.std(axis=0) * rhythm(rng, noise.shape, tr, hertz)
    return total


def fast_scan(rng, shares, tr=0.72, volumes=600, uneven=False, voxels=2000):
    return [with_rhythms(rng, scanner_noise(rng, (volumes, voxels), tr), tr, shares, uneven)], tr


def minority(rng):
    """Eight short runs. Only the first 300 voxels, which are correlated, are counted."""
    parts = ((300, 0.5), (1700, 0.0))
    return [np.hstack([ar1_noise(rng, (120, n), rho) for n, rho in parts]) for _ in range(8)], 2.0


@cache
def resting(name):
    """Each scan in percent."""
    paths = sorted(DATA.glob(f"{name}/**/bold.nii.gz"))
    scans = [load(path)[load(path.with_name("mask.nii.gz")) > 0].T for path in paths]
    scans = [scan[:, scan.min(axis=0) > 0] for scan in scans]
    return [100 * (scan / scan.mean(axis=0) - 1) for scan in scans]


def hcp_rest(rng, volumes, breathing=0.0):
    scans = resting("studies/hcp_rest_aal")
    scan = scans[rng.integers(len(scans))][rng.integers(1201 - volumes) :][:volumes]
    return [with_rhythms(rng, scan, 0.72, {0.3: breathing})], 0.72


def slice_at_rest(_):
    return resting("rest"), 2.0


BREATH, BOTH = {0.3: 0.2}, {0.3: 0.2, 1.15: 0.2}
FASTEST = partial(fast_scan, shares={0.3: 0.7}, tr=0.4, volumes=900)
ALIASED = partial(fast_scan, shares={0.3: 0.2, 1.3: 0.2})
UNEVEN = partial(fast_scan, shares=BOTH, uneven=True)
# What draws the runs, what draws a design, how many draws, and the voxels that count.
SIMULATED = {
    "TR 0.72 s, breathing, blocks": (partial(fast_scan, shares=BREATH), blocks_of_20, 10, None),
    "The same with a heartbeat": (partial(fast_scan, shares=BOTH), blocks_of_20, 10, None),
    "A heartbeat aliased to 0.09 Hz, events": (ALIASED, event_design, 10, None),
    "Both rhythms, uneven over voxels": (UNEVEN, blocks_of_20, 10, None),
    "TR 0.4 s, breathing dominant, events": (FASTEST, event_design, 10, None),
    "A correlated minority, 8 runs of 120": (minority, block_design, 20, 300),
}
REAL = {
    f"{name}, {kind}": (draw, design, count, None)
    for name, (draw, count) in {
        "HCP rest, 400 volumes": (partial(hcp_rest, volumes=400), 300),
        "HCP rest, 1,200 volumes": (partial(hcp_rest, volumes=1200), 200),
        "400 volumes with breathing": (partial(hcp_rest, volumes=400, breathing=0.2), 300),
        "1,200 volumes with breathing": (partial(hcp_rest, volumes=1200, breathing=0.2), 200),
        "The resting slice": (slice_at_rest, 30),
    }.items()
    for kind, design in (("blocks", block_design), ("events", event_design))
}
CASES = SIMULATED | REAL


def _nilearn_z(runs, designs, kind):
    """Under AR(1), by nilearn's fixed effects."""
    tests = []
    for run, design in zip(runs, designs, strict=True):
        rows = np.eye(len(design.names))
        fitted = run_glm(run, design.matrix)
        tests.append(compute_contrast(*fitted, rows[0] if kind == "t" else rows[:2], kind))
    with warnings.catch_warnings(action="ignore"):  # that its fixed effects for F are approximate
        return np.ravel(sum(tests[1:], tests[0]).z_score())


def z_maps(runs, designs, model):
    """z for the first condition's t, and for the F of both."""
    if model == "nilearn":
        return [_nilearn_z(runs, designs, kind) for kind in "tF"]
    pairs = zip(runs, designs, strict=True)
    fits = [
        fit_glm(run.astype(np.float32), design, NoiseOptions(*model.split()), np.arange(2))
        for run, design in pairs
    ]
    combined = (fixed_effects(estimate(fit, np.eye(n, 2)).at() for fit in fits) for n in (1, 2))
    return [statistics(contrast, kind)["z"] for contrast, kind in zip(combined, "tF", strict=True)]


def one_draw(case, model, power, seed):
    """With `power`, the second row is t's z once a response is added."""
    draw, invent, _, counted = CASES[case]
    runs, tr = draw(rng := np.random.default_rng(seed))
    count = len(runs[0])
    designs = [
        build_design(Experiment.plain(invent(rng, tr * count, "ab"), tr, count)) for _ in runs
    ]
    z = z_maps(runs, designs, model)
    if power:
        course = designs[0].matrix[:, :1] / designs[0].matrix[:, 0].std()
        added = runs[0] + course * runs[0].std(axis=0) * 4 / np.sqrt(tr * count / 2)
        z[1] = z_maps([added], designs, model)[0]
    return np.array(z)[:, :counted]


def null_rates(case, model="spectral", draws=None, mapper=map):
    """Percent of voxels past .05 and .001, for a two-sided t and then for F."""
    seeds = range(draws or CASES[case][2])
    t, f = np.hstack(list(mapper(partial(one_draw, case, model, False), seeds)))
    passing = (np.abs(t) > 1.959964, np.abs(t) > 3.290527, f > 1.644854, f > 3.090232)
    return 100 * np.mean(passing, axis=1)


def true_power(case, model, mapper=map):
    """Percent found at the threshold that 5 % of null voxels really pass."""
    null, added = np.hstack(
        list(mapper(partial(one_draw, case, model, True), range(CASES[case][2])))
    )
    return 100 * np.mean(added > np.percentile(np.abs(null), 95))


def few_regions(model, regions, volumes, kind, seed):
    """z for an invented condition in a table of so many resting regions, fitted alone."""
    (scan,), tr = hcp_rest(rng := np.random.default_rng(seed), volumes)
    conditions = {"blocks": block_design, "events": event_design}[kind](rng, tr * volumes, "ab")
    design = build_design(Experiment.plain(conditions, tr, volumes))
    return z_maps([scan[:, rng.choice(scan.shape[1], regions, replace=False)]], [design], model)[0]


def infusion_z(scan, tr, model, order, ramp):
    """`ramp` is its start and rise, as shares of the run. The delays span a fifth of the run."""
    seconds, plain = tr * len(scan), Experiment.plain([], tr, len(scan), 0)
    timing = (ramp[0] * seconds, ramp[1] * seconds, (0, seconds / 5))
    columns = infusion_columns(plain.frame_times, *timing, order)
    of_interest = {"infusion": columns.pop("infusion")}
    experiment = replace(plain, regressors=of_interest, nuisance=columns | plain.nuisance)
    design, _ = optimize_infusion(experiment, build_design(experiment), *timing, 1.0)
    fit = fit_glm(scan.astype(np.float32), design, NoiseOptions(*model.split()), np.arange(1))
    return statistics(estimate(fit, np.eye(1)).at())["z"]


def infusion_rates(name, tr, model, order=1):
    """Percent past .05 over nine ramps, the same for the worst ramp, and the largest |z|."""
    ramps = product((0.15, 0.25, 0.4), (0.1, 0.25, 0.35))
    z = np.abs(
        [np.hstack([infusion_z(s, tr, model, order, r) for s in resting(name)]) for r in ramps]
    )
    shares = 100 * np.mean(z > 1.959964, axis=1)
    return np.round([shares.mean(), shares.max(), z.max()], 1)


def false_positives():
    """Percent past .05 and .001. The resting slice is left to the script `null`."""
    rows = {}
    for case in CASES:
        if case.startswith(("The resting slice", "1,200 volumes with breathing")):
            continue
        rows[case] = {}
        for model in MODELS:
            rates = null_rates(case, model, mapper=in_parallel)
            tests = ("t, p < .05", "t, p < .001", "F, p < .05", "F, p < .001")
            for test, rate in zip(tests, rates, strict=True):
                rows[case][f"{model}, {test}"] = rate
    return rows


def power():
    cases = [case for case in REAL if "breathing" not in case]
    return {
        case: {model: true_power(case, model, in_parallel) for model in MODELS} for case in cases
    }


def regions(tables=2000):
    """Percent past .05 and .001, and the largest |z|."""
    sizes = {
        "1 region, 200 volumes": (1, 200),
        "1 region, 400 volumes": (1, 400),
        "4 regions, 400 volumes": (4, 400),
    }
    rows = {}
    for size, kind, model in product(sizes, ("blocks", "events"), MODELS):
        fit_table = partial(few_regions, model, *sizes[size], kind)
        z = np.abs(in_parallel(fit_table, range(tables), chunksize=20))
        row = rows.setdefault(f"{size}, {kind}", {})
        row[f"{model}, p < .05"] = 100 * np.mean(z > 1.96)
        row[f"{model}, p < .001"] = 100 * np.mean(z > 3.2905)
        row[f"{model}, largest z"] = z.max()
    return rows


def infusions():
    scans = {"The resting slice": ("rest", 2.0), "HCP rest": ("studies/hcp_rest_aal", 0.72)}
    columns = ("p < .05 (%)", "Under the worst ramp (%)", "Largest absolute z")
    rows = {}
    for scan, order in product(scans, (1, 2)):
        rates = infusion_rates(*scans[scan], "spectral", order)
        rows[f"{scan}, drift of order {order}"] = dict(zip(columns, rates, strict=True))
    return rows


SECTIONS = {section.__name__: section for section in (false_positives, power, regions, infusions)}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
