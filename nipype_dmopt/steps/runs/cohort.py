"""A study's subjects, with their groups, repeated measure and covariates, checked."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import ExitCode, InputError, listing
from ...inference.design import GroupDesign
from ...io.stored.responses import Cohort
from ...io.tables.covariates import read_covariates
from ...io.tables.slips import is_missing_level, level_notes
from ...model.contrasts import check_labels
from ...options.group import OfTheCohort
from .people import People

_SMALL_GROUP = 6  # the smallest whose error rate was measured to hold
_NEARLY_THE_GROUPING = 0.8  # of a covariate's variance, between groups

Cells = dict[str, list[list[int]]]  # by subject and level of the repeated measure: their inputs


def design_of(cohort: Cohort) -> GroupDesign:
    covariates = {name: np.array(values) for name, values in cohort.covariates.items()}
    return GroupDesign.of(cohort.groups or [""] * len(cohort.subjects), covariates)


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


def _levels(people: People, within: Sequence[str]) -> list[str]:
    if not within:
        return []
    people.require_one_each(within, "labels of --within")
    levels = list(dict.fromkeys(within))
    check_labels(levels, "levels of --within")
    for level in filter(is_missing_level, levels):
        raise InputError(f"--within has {level!r}, which is a code for no value. Rename it.")
    if len(levels) == 1:
        message = f"--within has only {levels[0]!r}, so there is nothing to compare. Leave it out."
        raise InputError(message, ExitCode.USAGE)
    if people.are_positions:
        message = "--within needs to know which inputs are one person's. Give --subjects."
        raise InputError(message, ExitCode.USAGE)
    return levels


def _complete(cells: Cells, levels: Sequence[str]) -> tuple[Cells, list[str]]:
    """The subjects who have every level, and a warning of the others."""
    complete = {subject: inputs for subject, inputs in cells.items() if all(inputs)}
    if not complete:
        raise InputError(
            f"No subject has all of {listing(levels)}. Check --within and --subjects. If different "
            "people had each, use --groups."
        )
    lacking = [subject for subject in cells if subject not in complete]
    note = f"Left out subject {listing(lacking)}, for lack of one of {listing(levels)}."
    return complete, [note] * bool(lacking)


def cohort_of(
    people: People, options: OfTheCohort, usable: Mapping[int, str]
) -> tuple[Cohort, Cells]:
    """`usable` has the path of each input that can be used, by its index."""
    levels = _levels(people, options.within)
    cells: Cells = {}
    for index in usable:
        inputs = cells.setdefault(people.labels[index], [[] for _ in levels or [""]])
        inputs[levels.index(options.within[index]) if levels else 0].append(index)
    cells, notes = _complete(cells, levels)
    notes += level_notes("within", options.within)

    covariates = {}
    if options.covariate_columns and not options.covariates:
        raise InputError("--covariate-columns needs --covariates.", ExitCode.USAGE)
    if options.covariates:
        paths = [usable[inputs[0][0]] for inputs in cells.values() if people.are_positions]
        columns, doubts = read_covariates(
            options.covariates, list(cells), options.covariate_columns, paths
        )
        covariates = {name: values.tolist() for name, values in columns.items()}
        notes += doubts

    group_of = people.groups(options.groups)
    groups = [group_of[subject] for subject in cells if group_of]
    cohort = Cohort(list(cells), groups, covariates, notes, levels or None)
    if len(cohort.group_names) == 1:
        raise InputError(
            f"All subjects are in the group {groups[0]!r}, so there are no groups to "
            "compare. Leave out --groups.",
            ExitCode.USAGE,
        )
    check_labels(cohort.group_names, "groups")
    if groups or covariates:
        cohort = replace(cohort, notes=notes + _doubts(cohort, design_of(cohort)))
    return cohort, cells
