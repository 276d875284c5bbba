"""Decide which contrasts an analysis tests.

A *ready design* is a matrix that the user gives, such as FEAT's design.mat. A contrast's *terms*
are the conditions or columns that it weights, and its *label* is its name in files. `sources` are
what was given for each run, and `runs` what was read from that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, listing
from ...io.ready_design import contrasts_beside, read_design_contrasts
from ...io.spm.session_info import read_contrast
from ...model.contrasts import (
    Contrast,
    blind_spots,
    check_contrasts,
    contrast_weights,
    distinct_labels,
    term_weights,
)
from ...model.design import DesignMatrix
from .describe import DescribedRun
from .gather import GivenRun, RunInputs


def _contrasts_of_design(
    source: GivenRun, run: DescribedRun, *, drop_empty: bool
) -> list[Contrast]:
    """The contrasts that come with one run's ready design, if it has one.

    FEAT keeps the number of a contrast that a run lacks by giving it no weights. With `drop_empty`,
    such a contrast is left out, and the run gets a warning.
    """
    files = source.files
    if not files.design:
        return []
    path = files.design_contrasts or contrasts_beside(files.design)
    if not path:
        return []
    contrasts = read_design_contrasts(path, list(run.experiment.regressors))
    if not drop_empty:
        return contrasts
    empty = [contrast.name for contrast in contrasts if not all(contrast.rows)]
    for name in empty:
        run.notes.append(f"{path}: contrast {name!r} has no weights, and is skipped.")
    return [contrast for contrast in contrasts if contrast.name not in empty]


def _contrasts_of_ready_designs(
    sources: Sequence[GivenRun], runs: Sequence[DescribedRun], *, drop_empty: bool
) -> list[Contrast]:
    """The contrasts that come with the runs' ready designs, which must agree."""
    first, *others = (
        _contrasts_of_design(source, run, drop_empty=drop_empty)
        for source, run in zip(sources, runs, strict=True)
    )
    if any(contrasts != first for contrasts in others):
        raise InputError("The runs' designs come with different contrasts. Use --contrast.")
    return first


def _default_contrasts(conditions: Sequence[str], runs: Sequence[DescribedRun]) -> list[Contrast]:
    """A contrast for each condition, and for each ready regressor that varies."""
    names = list(conditions)
    for run in runs:
        for name, column in run.experiment.regressors.items():
            if np.ptp(column):
                names.append(name)
    if not names:
        raise InputError("The design has no column that varies, so there is nothing to test.")
    return [Contrast(name, ({name: 1.0},)) for name in dict.fromkeys(names)]


def _with_distinct_labels(contrasts: Sequence[Contrast]) -> list[Contrast]:
    """The contrasts, relabelled where two names would give their files the same label."""
    labels = distinct_labels([contrast.name for contrast in contrasts])
    labelled = []
    for contrast in contrasts:
        label = labels[contrast.name]
        if label != contrast.label:
            contrast = replace(contrast, own_label=label)
        labelled.append(contrast)
    return labelled


def _testable(contrasts: Sequence[Contrast], present: set[str], notes: list[str]) -> list[Contrast]:
    """The contrasts whose terms are all `present`. Each other one adds a warning to `notes`."""
    testable = [contrast for contrast in contrasts if contrast.terms <= present]
    for contrast in contrasts:
        absent = sorted(contrast.terms - present)
        if not absent:
            continue
        lack = f"Contrast {contrast.name!r}: no run has events of {listing(absent)}"
        if not testable:
            raise InputError(f"{lack}, so there is nothing to test.")
        notes.append(f"{lack}, so it is skipped.")
    return testable


def _check_between_runs(contrast: Contrast, designs: Sequence[DesignMatrix]) -> None:
    """Refuse a contrast between runs if a condition cannot be set against its run's baseline."""
    for design in designs:
        terms = term_weights(contrast, design)
        if blind_spots(design.matrix[design.kept], terms).any():
            raise InputError(
                f"Contrast {contrast.name!r} is between runs, which needs each of "
                f"{listing(sorted(contrast.terms))} against its own run's baseline, and one "
                "is collinear with the other columns there."
            )


def _check_against_runs(
    contrast: Contrast, designs: Sequence[DesignMatrix], notes: list[str], *, strict: bool
) -> None:
    """Check a contrast against the runs that lack one of its conditions, and add to `notes`."""
    is_in_run = np.array([contrast_weights(contrast, design) is not None for design in designs])
    if strict and not is_in_run.any():
        _check_between_runs(contrast, designs)
        notes.append(
            f"Contrast {contrast.name!r}: no run has all of its conditions, so it is made "
            "between runs. Anything else that differs between those runs is part of it."
        )
    if contrast.run_weights and np.array(contrast.run_weights)[~is_in_run].any():
        raise InputError(
            f"Contrast {contrast.name!r} has a session weight for a run that lacks one of its "
            "conditions. Set that weight to 0."
        )


def choose_contrasts(
    inputs: RunInputs,
    sources: Sequence[GivenRun],
    runs: Sequence[DescribedRun],
    designs: Sequence[DesignMatrix],
    *,
    strict: bool,
) -> list[Contrast]:
    """The user's contrasts and those that come with ready designs; else one for each condition.

    Warnings go to the runs' notes. `strict` is for contrasts that will be fitted. Without it, as
    for a plan, only the user's contrasts are checked, and not against each other.
    """
    conditions = [condition.name for run in runs for condition in run.experiment.conditions]
    columns = [name for design in designs for name in design.names]
    declared = [condition.name for run in runs for condition in run.declared_conditions]
    names = dict.fromkeys([*conditions, *columns, *declared, *inputs.known_conditions])

    requested = [read_contrast(definition, names) for definition in inputs.contrasts]
    contrasts = requested
    if sources[0].files.design_contrasts or not requested:
        contrasts = _contrasts_of_ready_designs(sources, runs, drop_empty=strict) + requested
    if not contrasts:
        contrasts = _default_contrasts(conditions, runs)

    if strict:
        check_contrasts(contrasts, names, len(runs))
    else:
        for contrast in requested:
            check_contrasts([contrast], names, len(runs))
    contrasts = _with_distinct_labels(contrasts)
    notes = runs[0].notes
    for contrast in _testable(contrasts, {*conditions, *columns}, notes):
        _check_against_runs(contrast, designs, notes, strict=strict)
    return contrasts
