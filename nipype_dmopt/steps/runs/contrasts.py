"""Decide which contrasts an analysis tests."""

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


def _of_ready_designs(
    sources: Sequence[GivenRun], runs: Sequence[DescribedRun], *, drop_empty: bool
) -> list[Contrast]:
    """FEAT keeps the number of a contrast that a run lacks by giving it no weights."""
    every = []
    for source, run in zip(sources, runs, strict=True):
        design, named = source.files.design, source.files.design_contrasts
        path = design and (named or contrasts_beside(design))
        stored = read_design_contrasts(path, list(run.experiment.regressors)) if path else []
        empty = [c.name for c in stored if drop_empty and not all(c.rows)]
        run.notes.extend(
            f"{path}: contrast {name!r} has no weights, and is skipped." for name in empty
        )
        every.append([contrast for contrast in stored if contrast.name not in empty])
    if any(each != every[0] for each in every):
        raise InputError("The runs' designs come with different contrasts. Use --contrast.")
    return every[0]


def _check_across_runs(contrast: Contrast, designs: Sequence[DesignMatrix]) -> None:
    """Each condition must then be estimable against its own run's baseline."""
    for design in designs:
        terms = term_weights(contrast, design)
        if blind_spots(design.matrix[design.kept], terms).any():
            raise InputError(
                f"Contrast {contrast.name!r} is between runs, which needs each of "
                f"{listing(sorted(contrast.terms))} against its own run's baseline, and one "
                "is collinear with the other columns there."
            )


def choose_contrasts(
    inputs: RunInputs,
    sources: Sequence[GivenRun],
    runs: Sequence[DescribedRun],
    designs: Sequence[DesignMatrix],
    *,
    strict: bool,
) -> list[Contrast]:
    """Those given, and those that come with ready designs; else one for each condition."""
    conditions = list(dict.fromkeys(c.name for run in runs for c in run.experiment.conditions))
    varying = [n for run in runs for n, c in run.experiment.regressors.items() if np.ptp(c)]
    columns = [name for design in designs for name in design.names]
    declared = [*(c.name for run in runs for c in run.named), *inputs.known_conditions]
    present, given = {*conditions, *columns}, inputs.contrasts
    names = dict.fromkeys([*conditions, *columns, *declared])
    contrasts = [read_contrast(each, names) for each in given]
    if sources[0].files.design_contrasts or not given:
        contrasts = _of_ready_designs(sources, runs, drop_empty=strict) + contrasts
    if not contrasts:
        defaults = list(dict.fromkeys([*conditions, *varying]))
        contrasts = [Contrast(name, ({name: 1.0},)) for name in defaults]
    if not contrasts:
        raise InputError("The design has no column that varies, so there is nothing to test.")
    own = contrasts[len(contrasts) - len(given) :]
    for group in [contrasts] if strict else [[each] for each in own]:
        check_contrasts(group, names, len(runs))
    labels = distinct_labels([each.name for each in contrasts])
    contrasts = [
        replace(c, own_label=labels[c.name]) if labels[c.name] != c.label else c for c in contrasts
    ]
    testable = [each for each in contrasts if each.terms <= present]
    for contrast in (each for each in contrasts if each not in testable):
        lack = (
            f"Contrast {contrast.name!r}: no run has events of "
            f"{listing(sorted(contrast.terms - present))}"
        )
        if not testable:
            raise InputError(f"{lack}, so there is nothing to test.")
        runs[0].notes.append(f"{lack}, so it is skipped.")
    for contrast in testable:
        has = np.array([contrast_weights(contrast, design) is not None for design in designs])
        if not has.any() and strict:
            _check_across_runs(contrast, designs)
            runs[0].notes.append(
                f"Contrast {contrast.name!r}: no run has all of its conditions, so it is made "
                "between runs. Anything else that differs between those runs is part of it."
            )
        if contrast.run_weights and np.array(contrast.run_weights)[~has].any():
            raise InputError(
                f"Contrast {contrast.name!r} has a session weight for a run that lacks one of its "
                "conditions. Set that weight to 0."
            )
    return contrasts
