"""Group tests where nothing is there, and the true response is early or late."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import stats

from nipype_dmopt.model.events import Condition, modulate
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_events

from .common import fit, statmap
from .results import in_parallel, run_sections

TR, VOLUMES, AMPLITUDE = 2.0, 200, 5.0
SHIFTS = (-2.0, -1.0, 1.0, 2.0)


def frequent_and_rare(rng, share=0.2, gaps=(2, 5)):
    (every,) = event_design(rng, TR * VOLUMES, "a", gaps)
    rare = rng.permutation(len(every.onsets)) < share * len(every.onsets)
    return [Condition.of("a", every.onsets[~rare], 1), Condition.of("b", every.onsets[rare], 1)]


def with_modulator(rng, share=1 / 6):
    """The modulator is a condition of its own, whose amplitudes sum to zero."""
    a, b = frequent_and_rare(rng, share)
    return [a, b, *modulate(a, {"m": rng.normal(size=len(a.onsets))})]


def cue_delay_probe(rng):
    """A cue `a`, a delay `m` of 4 to 10 s, a probe `b`, and 6 to 12 s of rest."""
    delays, rests = rng.uniform(4, 10, 30), rng.uniform(6, 12, 30)
    starts = np.cumsum(delays + rests + 2) - delays - 2
    starts, delays = (seconds[starts < TR * VOLUMES - 25] for seconds in (starts, delays))
    return [
        Condition.of("a", starts, 1),
        Condition.of("b", starts + 1 + delays, 1),
        Condition.of("m", starts + 1, delays),
    ]


def one_condition(rng, gaps):
    return event_design(rng, TR * VOLUMES, "a", gaps)


# The design of each group, and the contrast. `a` and `b` respond alike, and `m` does not respond.
CASES = {
    "a modulator": ([with_modulator], "m"),
    "frequent − rare": ([frequent_and_rare], "a-b"),
    "cue − probe": ([cue_delay_probe], "a-b"),
    "the delay": ([cue_delay_probe], "m"),
    "groups with 27 or 80 trials": (
        [partial(one_condition, gaps=gaps) for gaps in ((6, 24), (2, 8))],
        "a",
    ),
    "groups with 10 or 30 % rare: rare": (
        [partial(frequent_and_rare, share=share) for share in (0.1, 0.3)],
        "b",
    ),
    "the same: frequent − rare": (
        [partial(frequent_and_rare, share=share) for share in (0.1, 0.3)],
        "a-b",
    ),
}


def subject_effects(design, contrast, methods, shifts, voxels, seed):
    """Each method's effects (shifts × voxels) in one subject."""
    rng, delays = np.random.default_rng(seed), np.repeat(shifts, voxels)
    conditions = design(rng)
    sizes = np.outer([AMPLITUDE * (c.name != "m") for c in conditions], np.ones(len(delays)))
    run = simulate_run(rng, conditions, TR, VOLUMES, sizes, delays)
    with TemporaryDirectory() as folder:
        bold = write_bold(Path(folder, "bold.nii"), run, (len(shifts), voxels, 1))
        events = write_events(Path(folder, "events.tsv"), conditions)
        outs = [
            fit(
                f"{folder}/{method}",
                [bold],
                [events],
                "--method",
                method,
                "--contrast",
                f"c={contrast}",
            )
            for method in methods
        ]
        return [statmap(out, "c", "effect")[:, :, 0] for out in outs]


def group_null(case, methods, shifts=SHIFTS, subjects=30, voxels=1000, mapper=map):
    """The share of voxels (methods × shifts) with a two-sided group p below .05."""
    designs, contrast = CASES[case]
    groups = []
    for number, design in enumerate(designs):
        one = partial(subject_effects, design, contrast, methods, shifts, voxels)
        groups.append(np.array(list(mapper(one, range(1000 * number, 1000 * number + subjects)))))
    test = (
        stats.ttest_ind(*groups, equal_var=False) if groups[1:] else stats.ttest_1samp(*groups, 0)
    )
    return np.mean(test.pvalue < 0.05, axis=-1)


def false_positives(methods=("canonical", "optimized", "hybrid")):
    """The percentage of voxels with a group p below .05."""
    rows = {}
    for case in CASES:
        # One shift a group, since a learned shape is one for all of a subject's voxels.
        for shift, timing in ((-2.0, "early"), (2.0, "late")):
            shares = group_null(case, methods, (shift,), mapper=in_parallel)[:, 0]
            rows[f"{case}; 2 s {timing}"] = dict(zip(methods, 100 * shares, strict=True))
    return rows


SECTIONS = {"rates": false_positives}


if __name__ == "__main__":
    run_sections(__file__, SECTIONS)
