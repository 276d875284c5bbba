"""Check the subjects, groups and covariates of the tests, before any long work starts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import ExitCode, InputError, listing
from ...glm.sign_flips import check_enough
from ...io.stored.responses import Cohort
from ...io.stored.runs import Run
from ...io.tables.covariates import read_covariates
from ...io.tables.slips import level_notes
from ...methods.responses.groups import GroupDesign
from ...model.contrasts import check_labels
from ...options.base import Chosen
from ...options.lowrank import LowRankOptions
from ...options.responses import ResponseTestOptions
from ..runs.gather import RunInputs
from ..runs.prepare import prepare_together

_SMALL_GROUP = 6  # the smallest whose error rate was measured to hold
_NEARLY_THE_GROUPING = 0.8  # of a covariate's variance, between groups


def design_of(cohort: Cohort) -> GroupDesign:
    covariates = {name: np.array(values) for name, values in cohort.covariates.items()}
    return GroupDesign.of(cohort.groups or [""] * len(cohort.subjects), covariates)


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


def _doubts(cohort: Cohort, design: GroupDesign) -> list[str]:
    notes = level_notes("groups", cohort.groups)
    notes += [
        f"Group {name!r} has only {count} subjects. If they vary more than the others, the error "
        "rate can be higher than stated."
        for name, count in Counter(cohort.groups).items()
        if count < _SMALL_GROUP
    ]
    between = (design.members @ design.covariates) ** 2 / design.members.sum(axis=1)[:, None]
    shares = between.sum(axis=0) / np.sum(design.covariates**2, axis=0)
    return notes + [
        f"The covariate {name!r} nearly separates the groups, so little is left to test."
        for name, share in zip(cohort.covariates, shares, strict=True)
        if share > _NEARLY_THE_GROUPING
    ]


def prepare_tests(
    inputs: RunInputs, chosen: Chosen, labels: Sequence[str] = ()
) -> tuple[dict[str, list[Run]], Cohort]:
    """Each subject's runs, whose contrasts are the tests. `labels` are the runs' subjects."""
    options, flips = chosen[ResponseTestOptions], chosen[LowRankOptions]
    if not inputs.bold_files and not inputs.session_info:
        raise InputError("--test needs BOLD runs.", ExitCode.USAGE)
    subjects, people = prepare_together(replace(inputs, contrasts=options.test), chosen, labels)
    groups = people.groups(options.groups)
    _check_conditions(subjects)
    check_enough(len(subjects), flips.fwe_alpha, flips.permutations, "Add subjects.")
    covariates, notes = {}, list[str]()
    if options.covariates:
        paths = [runs[0].bold[0] for runs in subjects.values() if people.are_positions]
        columns = options.covariate_columns
        values, notes = read_covariates(options.covariates, list(subjects), columns, paths)
        covariates = {name: each.tolist() for name, each in values.items()}
    cohort = Cohort(list(subjects), [groups[k] for k in subjects if groups], covariates, notes)
    if len(cohort.group_names) == 1:
        raise InputError(
            f"All subjects are in the group {cohort.groups[0]!r}, so there are no groups to "
            "compare. Leave out --groups.",
            ExitCode.USAGE,
        )
    check_labels(cohort.group_names, "groups")
    return subjects, replace(cohort, notes=notes + _doubts(cohort, design_of(cohort)))
