"""False findings that a reviewer would ask about: unequal groups, and response times."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

from nipype_dmopt.inference.design import variance_groups
from nipype_dmopt.model.events import Condition
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.group.statistics import across_subjects, hypothesis_of
from nipype_dmopt.steps.simulate import write_bold

from .common import fit, read_warnings, statmap
from .results import call_all, run_sections

# Each group's size and SD.
GROUPS = {
    "18 and 6, with 2.5 times the SD": ((18, 6), (1, 2.5)),
    "18 and 6, with 0.4 times the SD": ((18, 6), (1, 0.4)),
    "12 and 12, alike": ((12, 12), (1, 1)),
    "18, 10 and 6, with 1, 1.5 and 2.5: F": ((18, 10, 6), (1, 1.5, 2.5)),
}


def least_squares(effects, matrix, weights, kind, groups=None):
    """`effects` is subjects × locations. With `groups`, each has its own variance."""
    return across_subjects(effects[:, None], hypothesis_of(matrix, weights, groups), kind)


def unequal_groups(case, covariates=0, locations=20_000):
    """The percentage of null locations with p < .05, by default and with a pooled variance."""
    (sizes, spreads), rng = GROUPS[case], np.random.default_rng(0)
    group, kind = np.repeat(range(len(sizes)), sizes), "F" if len(sizes) > 2 else "t"
    ages = rng.normal(size=(len(group), covariates)) + 0.5 * group[:, None]
    matrix = np.column_stack([np.eye(len(sizes))[group], ages])
    weights = np.diff(np.eye(len(sizes), matrix.shape[1]), axis=0)
    effects = np.array(spreads)[group, None] * rng.normal(size=(len(group), locations))
    test = effects + ages.sum(axis=1, keepdims=True), matrix, weights, kind
    outcomes = least_squares(*test, variance_groups(matrix, weights)), least_squares(*test)
    p = [outcome.maps["p"] for outcome in outcomes]
    return [
        100 * np.mean((p_map if kind == "F" else 2 * np.minimum(p_map, 1 - p_map)) < 0.05)
        for p_map in p
    ]


def far_tail(sizes, spreads, studies=300, locations=20_000):
    """Null studies of groups with these SDs, each of which may have one for every location."""
    rng, group = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    kind, weights = "F" if len(sizes) > 2 else "t", np.diff(np.eye(len(sizes)), axis=0)
    sds = np.array([np.broadcast_to(sd, locations) for sd in spreads])[group]
    rates = []
    for _ in range(studies):
        effects = sds * rng.normal(size=sds.shape)
        test = least_squares(effects, np.eye(len(sizes))[group], weights, kind, group)
        p = test.maps["p"] if kind == "F" else 2 * stats.norm.sf(abs(test.maps["z"]))
        has_finding = stats.false_discovery_control(p).min() <= 0.05
        rates.append([np.mean(p < 0.05), np.mean(p < 1e-4), has_finding])
    names = ("% with p < .05", "% with p < .0001", "% of studies with an FDR finding")
    return dict(zip(names, 100 * np.mean(rates, axis=0), strict=True))


def slower_trials(*flags, slower=0.1, runs=3):
    """b − a where activity lasts as long as each response, and b's are slower; and the warnings."""
    rng, bold, events = np.random.default_rng(0), [], []
    with TemporaryDirectory() as folder:
        for run in range(runs):
            (every,) = event_design(rng, 400, "a", (3, 9))
            is_b = rng.permutation(len(every.onsets)) % 2
            times = 0.4 + rng.gamma(3, 0.1, len(is_b)) + slower * is_b
            activity = [Condition.of("", every.onsets, times)]
            made = simulate_run(rng, activity, 2.0, 200, np.full((1, 500), 5.0))
            bold.append(write_bold(Path(folder, f"{run}.nii"), made, (500, 1, 1)))
            table = {"onset": every.onsets, "duration": 1, "trial_type": np.where(is_b, "b", "a")}
            events.append(Path(folder, f"{run}.tsv"))
            pd.DataFrame(table).assign(response_time=times).to_csv(
                events[-1], sep="\t", index=False
            )
        out = fit(f"{folder}/out", bold, events, "--contrast", "d=b-a", *flags)
        return statmap(out, "d", "effect").mean(), read_warnings(out)


def unequal():
    rows = {}
    for case in GROUPS:
        default, pooled = unequal_groups(case)
        default_adjusted, pooled_adjusted = unequal_groups(case, covariates=2)
        rows[case] = {
            "The default": default,
            "The default, with two covariates": default_adjusted,
            "A pooled variance": pooled,
            "Pooled, with two covariates": pooled_adjusted,
        }
    return rows


def far_tails():
    cases = GROUPS | {
        "18 and 6, alike": ((18, 6), (1, 1)),
        "20, 20, 20 and 6, the last with twice the SD: F": ((20, 20, 20, 6), (1, 1, 1, 2)),
        "30 and 4, alike": ((30, 4), (1, 1)),
        "18 and 6, with 0.4 or 2.5 times the SD": ((18, 6), (1, np.tile([0.4, 2.5], 10_000))),
    }
    return call_all({name: partial(far_tail, *case) for name, case in cases.items()})


def response_times():
    """The false difference, where one condition's responses take 0.1 s longer."""
    return {
        "unmodelled": slower_trials()[0],
        "modelled": slower_trials("--response-time", "response_time")[0],
    }


SECTIONS = {"unequal": unequal, "far_tail": far_tails, "response_times": response_times}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
