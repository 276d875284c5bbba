"""`dmopt bids ... group` with --groups, --within, --covariates, --correction or --regions.

A fit's *prefix* is the BIDS entities that start its files' names, such as `sub-01_task-faces_`. Its
*kind* is what is left without those that a test pools, here `task-faces_`. Each kind gets a group
analysis. `arguments.repeated` holds the words of --within: a measure, and then any levels.
"""

import argparse
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, listing
from ...io.bids.participants import StudyVariables, is_missing, participant_values
from ...io.stored.results import Results
from ...model.contrasts import label_of
from ...options.base import OptionsInForce
from ...options.group import GROUP_OPTIONS
from ...steps.group.inputs import prepare_group
from ...steps.group.subjects import by_kind, entities_of
from ..arguments import given_options
from ..console import Warner, say
from ..group import analyse
from .overview import overview_name

# An entity, in a prefix, in which the fits of one test may differ.
_POOLED_ENTITY = re.compile(r"(?<![^_])(sub|ses|run|dir)-[^_]+_")
_MOST_DIGITS = 9  # levels that are numbers are padded to so many, so that 2 sorts before 10


def design_flags(arguments: argparse.Namespace) -> list[str]:
    """The flags that are given and that describe a design across subjects."""
    values = {
        "--groups": arguments.group_column,
        "--within": arguments.repeated,
        "--covariates": arguments.covariate_sources,
    }
    return [flag for flag, value in values.items() if value]


def covariates_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that --covariates stands for: one table, or columns of participants.tsv."""
    sources = arguments.covariate_sources
    if not sources:
        return {}
    if len(sources) == 1 and Path(sources[0]).is_file():
        return {"covariates": sources[0]}
    return {"covariates": arguments.bids_dir / "participants.tsv", "covariate_columns": sources}


def suffix_of(arguments: argparse.Namespace) -> str:
    """What tells one design's folder from another's, such as `-byGroup-withinSession`."""
    suffix = ""
    if arguments.group_column:
        suffix += "-" + label_of(f"by {arguments.group_column}")
    if arguments.repeated and arguments.repeated[0]:
        suffix += "-" + label_of(f"within {arguments.repeated[0]}")
    return suffix


def _sort_key(level: str) -> str:
    if level.isdecimal():
        return level.zfill(_MOST_DIGITS)
    return level


def _levels_of(
    arguments: argparse.Namespace, entities: Sequence[Mapping[str, str]]
) -> tuple[list[str], list[str]]:
    """Each input's level of --within, or "" if it has none; and the levels to test, in order."""
    measure, *tested_levels = arguments.repeated
    if measure in ("session", "ses"):
        values = [input_entities.get("ses") for input_entities in entities]
        labels = tested_levels or arguments.session_label
        tested_levels = [label.removeprefix("ses-") for label in labels]
    else:
        variables = StudyVariables(arguments.bids_dir)
        values = [variables.of(input_entities).get(measure) for input_entities in entities]
    levels = []
    for value in values:
        levels.append("" if is_missing(value) else str(value))
    present_levels = sorted(set(levels) - {""}, key=_sort_key)
    if not present_levels:
        raise InputError(
            f"No run has a {measure!r}. --within takes 'session', or a column of the sessions or "
            "scans files.",
            ExitCode.USAGE,
        )
    absent_levels = [level for level in tested_levels if level not in present_levels]
    if absent_levels:
        raise InputError(
            f"No run has the {measure} {listing(absent_levels)}. "
            f"There are {listing(present_levels)}.",
            ExitCode.NOTHING_MATCHED,
        )
    return levels, tested_levels or present_levels


def order_by_level(
    arguments: argparse.Namespace, entities: Sequence[Mapping[str, str]]
) -> tuple[list[int], list[str]]:
    """The indices of the inputs that --within tests, level by level, and the level of each.

    The inputs are given by their `entities`. The tests take the first level for the baseline.
    """
    levels, tested_levels = _levels_of(arguments, entities)
    order = []
    for tested_level in tested_levels:
        for index, level in enumerate(levels):
            if level == tested_level:
                order.append(index)
    return order, [levels[index] for index in order]


def _sessions_by_kind(fits: Sequence[Results]) -> dict[str, list[Results]]:
    """Each session's combined results; or its runs', where the sessions were fitted together.

    They are grouped by their kind, which is what remains of their prefix without pooled entities.
    """
    fits_by_session = defaultdict(list)
    for fit in fits:
        entities = entities_of(fit)
        if "ses" in entities or len(fit.summary.runs) == 1:
            kind = _POOLED_ENTITY.sub("", fit.prefix)
            fits_by_session[kind, entities["sub"], entities.get("ses")].append(fit)
    fits_by_kind: dict[str, list[Results]] = defaultdict(list)
    for (kind, _, _), session_fits in fits_by_session.items():
        # Only combined results have required effects.
        combined = [fit for fit in session_fits if fit.summary.required_effects is not None]
        fits_by_kind[kind] += combined or session_fits
    return fits_by_kind


def _run_design(
    arguments: argparse.Namespace, prefix: str, fits: list[Results], warn: Warner
) -> None:
    """Test the `fits` of one kind, as `dmopt group` does."""
    values = given_options(arguments, GROUP_OPTIONS) | covariates_of(arguments)
    if arguments.repeated:
        order, levels = order_by_level(arguments, [entities_of(fit) for fit in fits])
        fits = [fits[index] for index in order]
        values["within"] = levels
    subjects = [entities_of(fit)["sub"] for fit in fits]
    if arguments.group_column:
        values["groups"] = participant_values(arguments.bids_dir, arguments.group_column, subjects)
    options = OptionsInForce.of(values, GROUP_OPTIONS)
    name = f"{prefix}effects{suffix_of(arguments)}"
    study = prepare_group(fits, subjects, options)
    if arguments.dry_run:
        term_names = [term.name for term in study.terms]
        say(f"{name}: {len(study.subjects)} subjects; {listing(term_names)}")
        return
    links = {}
    overview = overview_name(arguments.out, prefix)
    if overview:
        links["Check the subjects first."] = f"../{overview}"
    analyse(arguments, study, options, warn, name, links)


def run_designs(
    arguments: argparse.Namespace, fits: Sequence[Results], warn: Warner
) -> tuple[dict[str, InputError], int]:
    """Test each kind of fit under the flags' design; returns the failures and how many finished."""
    group_by_kind = _sessions_by_kind if arguments.repeated else by_kind
    fits_by_kind = group_by_kind(fits)
    failures = {}
    for prefix, kind_fits in fits_by_kind.items():
        try:
            _run_design(arguments, prefix, kind_fits, warn)
        except InputError as error:
            failures[f"{prefix}effects"] = error
    return failures, len(fits_by_kind) - len(failures)
