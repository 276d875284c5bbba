"""Check the subjects, groups and covariates of the tests, before any long work starts."""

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
    for label, runs in subjects.items():
        present = dict.fromkeys(c.name for run in runs for c in run.experiment.conditions)
        for test in runs[0].contrasts:
            if missing := sorted(test.terms - present.keys()):
                raise InputError(
                    f"Test {test.name!r}: subject {label} ({runs[0].bold[0]}) has no condition "
                    f"{listing(missing)}. Its conditions are {listing(present)}. Leave out the "
                    "subject, or change the test."
                )


def prepare_tests(
    inputs: RunInputs, chosen: OptionsInForce, labels: Sequence[str] = ()
) -> tuple[dict[str, list[Run]], Cohort]:
    """Each subject's runs, whose contrasts are the tests. `labels` are the runs' subjects.

    With a repeated measure, there is an entry for each of a subject's levels in turn.
    """
    options, flips = chosen[ResponseTestOptions], chosen[LowRankOptions]
    if not inputs.bold_files and not inputs.session_info:
        raise InputError("--test needs BOLD runs.", ExitCode.USAGE)
    subjects, people = prepare_together(replace(inputs, contrasts=options.test), chosen, labels)
    runs = {run.index: run for of_subject in subjects.values() for run in of_subject}
    check_enough(len(subjects), flips.fwe_alpha, flips.permutations, "Add subjects.")
    cohort, cells = cohort_of(people, options, {index: run.bold[0] for index, run in runs.items()})
    check_enough(len(cells), flips.fwe_alpha, flips.permutations, "Add subjects.")
    design_of(cohort)
    units = {
        f"{subject} {level}".strip(): [runs[index] for index in indices]
        for subject, inputs in cells.items()
        for level, indices in zip(cohort.within or [""], inputs, strict=True)
    }
    _check_conditions(units)
    require_neighbours(next(iter(runs.values())), chosen)
    return units, cohort
