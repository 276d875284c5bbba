"""A study's subjects, with their groups, repeated measure and covariates, checked.

An *input* is a run or a first-level result, known by its index. `People` says whose each input is.
With `are_positions`, its labels name nobody and only number the inputs.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...inference.design import GroupDesign
from ...io.stored.responses import Cohort
from ...io.tables.covariates import read_covariates
from ...io.tables.slips import is_missing_level, level_notes
from ...model.contrasts import check_labels
from ...options.group import CohortFields
from .people import People

_SMALL_GROUP = 6  # the smallest whose error rate was measured to hold
_NEARLY_THE_GROUPING = 0.8  # of a covariate's variance, between groups; a round choice

Cells = dict[str, list[list[int]]]  # by subject and level of the repeated measure: their inputs


def design_of(cohort: Cohort) -> GroupDesign:
    """The design of a cohort's groups and covariates. Without groups, all are in one."""
    covariates = {name: np.array(values) for name, values in cohort.covariates.items()}
    groups = cohort.groups or [""] * len(cohort.subjects)
    return GroupDesign.of(groups, covariates)


def _shares_between_groups(design: GroupDesign) -> Array:
    """The share of each covariate's sum of squares that lies between the groups.

    With the centred covariate x, and n subjects in a group, it is Σ (the group's Σx)²/n over Σx².
    """
    group_sums = design.members @ design.covariates  # groups × covariates
    group_sizes = design.members.sum(axis=1)
    between = group_sums**2 / group_sizes[:, None]
    total = np.sum(design.covariates**2, axis=0)
    return between.sum(axis=0) / total


def _design_notes(cohort: Cohort, design: GroupDesign) -> list[str]:
    """Warnings of likely typos in groups' names, of small groups, and of confounded covariates."""
    notes = level_notes("groups", cohort.groups)
    for name, count in Counter(cohort.groups).items():
        if count < _SMALL_GROUP:
            notes.append(
                f"Group {name!r} has only {count} subjects. If they vary more than the others, the "
                "error rate can be higher than stated."
            )
    shares = _shares_between_groups(design)
    for name, share in zip(cohort.covariates, shares, strict=True):
        if share > _NEARLY_THE_GROUPING:
            notes.append(
                f"The covariate {name!r} nearly separates the groups, so little is left to test."
            )
    return notes


def _checked_levels(people: People, within: Sequence[str]) -> list[str]:
    """The levels of the repeated measure, in the order in which they first occur."""
    if not within:
        return []
    people.require_one_each(within, "labels of --within")
    levels = list(dict.fromkeys(within))
    check_labels(levels, "levels of --within")
    for level in levels:
        if is_missing_level(level):
            raise InputError(f"--within has {level!r}, which is a code for no value. Rename it.")
    if len(levels) == 1:
        message = f"--within has only {levels[0]!r}, so there is nothing to compare. Leave it out."
        raise InputError(message, ExitCode.USAGE)
    if people.are_positions:
        message = "--within needs to know which inputs are one person's. Give --subjects."
        raise InputError(message, ExitCode.USAGE)
    return levels


def _sort_into_cells(
    indices: Iterable[int], people: People, within: Sequence[str], levels: Sequence[str]
) -> Cells:
    """The inputs by subject and level. Without a repeated measure, a subject has one cell."""
    n_cells = max(len(levels), 1)
    cells: Cells = {}
    for index in indices:
        subject = people.labels[index]
        if subject not in cells:
            cells[subject] = [[] for _ in range(n_cells)]
        cell = 0
        if levels:
            cell = levels.index(within[index])
        cells[subject][cell].append(index)
    return cells


def _complete_subjects(cells: Cells, levels: Sequence[str]) -> tuple[Cells, list[str]]:
    """The subjects who have every level, and a warning of the others."""
    complete = {subject: inputs for subject, inputs in cells.items() if all(inputs)}
    if not complete:
        raise InputError(
            f"No subject has all of {listing(levels)}. Check --within and --subjects. If different "
            "people had each, use --groups."
        )
    lacking = [subject for subject in cells if subject not in complete]
    notes = []
    if lacking:
        notes.append(f"Left out subject {listing(lacking)}, for lack of one of {listing(levels)}.")
    return complete, notes


def _covariates(
    people: People, options: CohortFields, usable: Mapping[int, str], cells: Cells
) -> tuple[dict[str, list[float]], list[str]]:
    """Each covariate's values, one for each subject in `cells`; and warnings about their table."""
    if not options.covariates:
        if options.covariate_columns:
            raise InputError("--covariate-columns needs --covariates.", ExitCode.USAGE)
        return {}, []
    paths = []
    if people.are_positions:  # the labels then name nobody, but the inputs' paths may
        paths = [usable[inputs[0][0]] for inputs in cells.values()]
    columns, notes = read_covariates(
        options.covariates, list(cells), options.covariate_columns, paths
    )
    return {name: values.tolist() for name, values in columns.items()}, notes


def cohort_of(
    people: People, options: CohortFields, usable: Mapping[int, str]
) -> tuple[Cohort, Cells]:
    """The checked cohort, and each of its subjects' inputs at each level.

    `usable` has the path of each input that can be used, by its index.
    """
    levels = _checked_levels(people, options.within)
    cells = _sort_into_cells(usable, people, options.within, levels)
    cells, notes = _complete_subjects(cells, levels)
    notes += level_notes("within", options.within)
    covariates, covariate_notes = _covariates(people, options, usable, cells)
    notes += covariate_notes

    group_of = people.groups(options.groups)
    groups = []
    if group_of:
        groups = [group_of[subject] for subject in cells]
    cohort = Cohort(list(cells), groups, covariates, notes, levels or None)
    if len(cohort.group_names) == 1:
        raise InputError(
            f"All subjects are in the group {groups[0]!r}, so there are no groups to "
            "compare. Leave out --groups.",
            ExitCode.USAGE,
        )
    check_labels(cohort.group_names, "groups")
    if groups or covariates:
        design_notes = _design_notes(cohort, design_of(cohort))
        cohort = replace(cohort, notes=notes + design_notes)
    return cohort, cells
