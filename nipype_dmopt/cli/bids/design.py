"""`dmopt bids ... group` with --groups, --within, --covariates, --correction or --regions."""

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
from ..arguments import given
from ..console import Warner, say
from ..group import analyse
from .overview import PAGE

_OF_ONE_RUN = re.compile(r"(?<![^_])(sub|ses|run|dir)-[^_]+_")


def design_flags(arguments: argparse.Namespace) -> list[str]:
    """Those that are given, of the flags that describe a design across subjects."""
    flags = {
        "--groups": arguments.group_column,
        "--within": arguments.repeated,
        "--covariates": arguments.covariate_sources,
    }
    return [flag for flag, value in flags.items() if value]


def covariates_of(arguments: argparse.Namespace) -> dict[str, Any]:
    sources = arguments.covariate_sources or []
    if len(sources) == 1 and Path(sources[0]).is_file():
        return {"covariates": sources[0]}
    table = arguments.bids_dir / "participants.tsv"
    return {"covariates": table, "covariate_columns": sources} if sources else {}


def suffix_of(arguments: argparse.Namespace) -> str:
    """What tells one design's folder from another's."""
    parts = {"by": arguments.group_column, "within": (arguments.repeated or [None])[0]}
    return "".join(f"-{label_of(f'{word} {name}')}" for word, name in parts.items() if name)


def levels_of(
    arguments: argparse.Namespace, entities: Sequence[Mapping[str, str]]
) -> tuple[list[str], list[str]]:
    """Each input's level of --within, and the levels that are wanted, in order."""
    name, *wanted = arguments.repeated
    if name in ("session", "ses"):
        values = [names.get("ses") for names in entities]
        wanted = [label.removeprefix("ses-") for label in wanted or arguments.session_label]
    else:
        study = StudyVariables(arguments.bids_dir)
        values = [study.of(names).get(name) for names in entities]
    levels = ["" if is_missing(value) else str(value) for value in values]
    present = sorted(
        set(levels) - {""}, key=lambda level: level.zfill(9) if level.isdecimal() else level
    )
    if not present:
        raise InputError(
            f"No run has a {name!r}. --within takes 'session', or a column of the sessions or "
            "scans files.",
            ExitCode.USAGE,
        )
    if absent := [level for level in wanted if level not in present]:
        message = f"No run has the {name} {listing(absent)}. There are {listing(present)}."
        raise InputError(message, ExitCode.NOTHING_MATCHED)
    return levels, wanted or present


def _by_session(every: Sequence[Results]) -> dict[str, list[Results]]:
    """Each session's combined results; or its runs', where the sessions were fitted together."""
    sessions = defaultdict(list)
    for results in every:
        entities = entities_of(results)
        if "ses" in entities or len(results.summary.runs) == 1:
            kind = _OF_ONE_RUN.sub("", results.prefix)
            sessions[kind, entities["sub"], entities.get("ses")].append(results)
    kinds: dict[str, list[Results]] = defaultdict(list)
    for (kind, _, _), candidates in sessions.items():
        combined = [fit for fit in candidates if fit.summary.required_effects is not None]
        kinds[kind] += combined or candidates
    return kinds


def _analyse(arguments: argparse.Namespace, prefix: str, fits: list[Results], warn: Warner) -> None:
    options = given(arguments, GROUP_OPTIONS) | covariates_of(arguments)
    if arguments.repeated:
        levels, wanted = levels_of(arguments, list(map(entities_of, fits)))
        pairs = [
            (name, fit)
            for name in wanted
            for fit, level in zip(fits, levels, strict=True)
            if level == name
        ]
        options["within"], fits = [name for name, _ in pairs], [fit for _, fit in pairs]
    subjects = [entities_of(fit)["sub"] for fit in fits]
    if arguments.group_column:
        options["groups"] = participant_values(arguments.bids_dir, arguments.group_column, subjects)
    chosen, name = (
        OptionsInForce.of(options, GROUP_OPTIONS),
        f"{prefix}effects{suffix_of(arguments)}",
    )
    study = prepare_group(fits, subjects, chosen)
    if arguments.dry_run:
        say(f"{name}: {len(study.subjects)} subjects; {listing(term.name for term in study.terms)}")
        return
    has_overview = (arguments.out / "group" / (prefix + PAGE)).exists()
    links = {"Check the subjects first.": f"../{prefix}{PAGE}"} if has_overview else {}
    analyse(arguments, study, chosen, warn, name, links)


def run_designs(
    arguments: argparse.Namespace, every: Sequence[Results], warn: Warner
) -> tuple[dict[str, InputError], int]:
    """Returns the failures, and how many analyses finished."""
    failures, kinds = {}, _by_session(every) if arguments.repeated else by_kind(every)
    for prefix, fits in kinds.items():
        try:
            _analyse(arguments, prefix, fits, warn)
        except InputError as error:
            failures[f"{prefix}effects"] = error
    return failures, len(kinds) - len(failures)
