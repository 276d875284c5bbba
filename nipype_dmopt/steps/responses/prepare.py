"""Check the subjects, groups and covariates of the tests, before any long work starts.

A *test* is a contrast of `compare --test`, which asks for a response of any shape. A *cell* is one
subject at one level of a repeated measure, or just the subject where there is none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...errors import ExitCode, InputError, listing
from ...inference.sign_flips import check_enough
from ...io.stored.responses import Cohort
from ...io.stored.runs import Run
from ...options.base import OptionsInForce
from ...options.lowrank import LowRankOptions
from ...options.responses import ResponseTestOptions
from ..runs.cohort import cohort_of, design_of
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_together
from ..runs.voxels import require_neighbours


def _check_conditions(subjects: Mapping[str, list[Run]]) -> None:
    """Refuse a subject who lacks a condition that a test names."""
    for label, runs in subjects.items():
        names = [condition.name for run in runs for condition in run.experiment.conditions]
        present = dict.fromkeys(names)
        for test in runs[0].contrasts:
            missing = sorted(test.terms - present.keys())
            if missing:
                raise InputError(
                    f"Test {test.name!r}: subject {label} ({runs[0].bold[0]}) has no condition "
                    f"{listing(missing)}. Its conditions are {listing(present)}. Leave out the "
                    "subject, or change the test."
                )


def prepare_tests(
    inputs: RunInputs, options: OptionsInForce, labels: Sequence[str] = ()
) -> tuple[dict[str, list[Run]], Cohort]:
    """Return each subject's checked runs, whose contrasts are the tests, and the cohort.

    `labels` are the runs' subjects. With a repeated measure, there is an entry for each of a
    subject's levels in turn.
    """
    test_options = options[ResponseTestOptions]
    flip_options = options[LowRankOptions]
    if not inputs.bold_files and not inputs.session_info:
        raise InputError("--test needs BOLD runs.", ExitCode.USAGE)
    inputs = replace(inputs, contrasts=test_options.test)
    subjects, people = prepare_together(inputs, options, labels)
    runs = {run.index: run for subject_runs in subjects.values() for run in subject_runs}
    check_enough(len(subjects), flip_options.fwe_alpha, flip_options.permutations, "Add subjects.")

    paths = {index: run.bold[0] for index, run in runs.items()}
    cohort, cells = cohort_of(people, test_options, paths)
    # Subjects who lack a level have now been left out, so there may be too few after all.
    check_enough(len(cells), flip_options.fwe_alpha, flip_options.permutations, "Add subjects.")
    design_of(cohort)  # for its refusals alone

    levels = cohort.within or [""]
    runs_by_cell = {}
    for subject, indices_by_level in cells.items():
        for level, indices in zip(levels, indices_by_level, strict=True):
            label = f"{subject} {level}".strip()
            runs_by_cell[label] = [runs[index] for index in indices]
    _check_conditions(runs_by_cell)
    first_run = next(iter(runs.values()))
    require_neighbours(first_run, options)
    return runs_by_cell, cohort
