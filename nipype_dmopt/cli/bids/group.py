"""`dmopt bids ... group`: one-sample maps, a model's group nodes, and comparisons."""

import argparse
from pathlib import Path

from ...errors import ExitCode, InputError, listing
from ...io.bids.layout import LONG_NAMES, passes
from ...io.bids.stats_model import StatsModel
from ...io.inheritance import BidsFile
from ...io.publish import check_writable, require_finished
from ...io.stored.results import Results
from ...options.checks import LOW_RANK_OPTIONS
from ...options.first_level import ClusterOptions
from ...options.group import CorrectionOptions, GroupOptions
from ...steps.group.one_sample import one_sample
from ...steps.group.subjects import by_kind, fitted_results
from ..console import Warner, say
from ..running.workspace import workspace
from .common import correction_of, filters_of, model_of, report_failures, subjects_of, unused_flags
from .compare import is_asked_for, run_comparisons
from .design import design_flags, run_designs
from .model import publish_test, run_nodes
from .overview import publish_overview


def _one_sample(
    arguments: argparse.Namespace, prefix: str, subjects: list[Results], warn: Warner
) -> None:
    if arguments.dry_run:
        say(f"{prefix[:-1]}: {len(subjects)} subjects")
        return
    with workspace() as work:
        publish_test(
            arguments, prefix, one_sample(subjects, correction_of(arguments).fdr, work), warn
        )


def _is_wanted(results: Results, arguments: argparse.Namespace, model: StatsModel | None) -> bool:
    """Filters on what the runs were combined across, such as `run`, no longer apply."""
    entry, space = BidsFile.of(Path(f"{results.prefix}bold")), (arguments.space or "").split(":")[0]
    filters = [
        *filters_of(arguments),
        {"space": None if space == "native" else space} if space else {},
    ]
    gone, by_model = ["desc", "extension", "suffix", "stat"], {}
    if model:
        by_model = {k: v for k, v in model.filters.items() if LONG_NAMES.get(k, k) in entry.written}
    if not _has_group_nodes(model):
        gone += ["run", "dir", "direction"]
        if arguments.sessions and ("ses" in entry.written) != (arguments.sessions == "apart"):
            return False
    return all(
        passes(entry, {k: v for k, v in each.items() if k not in gone})
        for each in (*filters, by_model)
    )


def _has_group_nodes(model: StatsModel | None) -> bool:
    return model is not None and not all(map(model.is_within_subjects, model.higher))


def _has_a_design(arguments: argparse.Namespace, model: StatsModel | None) -> bool:
    """Whether the amplitudes get an analysis of their own. --test and a model take flags first."""
    if arguments.regions or (design_flags(arguments) and not arguments.test):
        return True
    is_taken = is_asked_for(arguments) or _has_group_nodes(model)
    return bool(arguments.correction or arguments.anatomical) and not is_taken


def run(arguments: argparse.Namespace) -> int:
    if arguments.fdr is not None and not 0 < arguments.fdr < 1:
        raise InputError(f"--fdr must be between 0 and 1; it is {arguments.fdr:g}.", ExitCode.USAGE)
    check_writable(arguments.out)
    model, warn, finished = model_of(arguments), Warner(), 0
    failures: dict[str, InputError] = {}
    compares = is_asked_for(arguments)
    warn(model.notes if model else ())
    has_design = _has_a_design(arguments, model)
    used = [ClusterOptions, CorrectionOptions, GroupOptions]
    warn(unused_flags(arguments, [*used, *LOW_RANK_OPTIONS * compares]))
    every = [
        r
        for r in fitted_results(arguments.out, subjects_of(arguments))
        if _is_wanted(r, arguments, model)
    ]
    require_finished(arguments.out, (results.path for results in every))
    groups = by_kind(every)
    if not every and (has_design or not compares):
        raise InputError(
            f"{arguments.out} holds no matching subjects. Run the participant level first.",
            ExitCode.NOTHING_MATCHED,
        )
    fitted = {each.path.parent.name.removeprefix("sub-") for each in every}
    if every and (missing := [label for label in subjects_of(arguments) if label not in fitted]):
        raise InputError(
            f"{arguments.out} has no results for subject {listing(missing)}.",
            ExitCode.NOTHING_MATCHED,
        )
    for prefix, subjects in groups.items() if not arguments.dry_run else ():
        publish_overview(arguments, prefix, subjects, warn)
    if model and every and _has_group_nodes(model):
        finished, groups = run_nodes(arguments, model, every, warn, failures, across=True), {}
    for prefix, subjects in groups.items():
        try:
            _one_sample(arguments, prefix, subjects, warn)
            finished += 1
        except InputError as error:
            failures[prefix[:-1]] = error
    if has_design:
        more, analysed = run_designs(arguments, every, warn)
        failures, finished = failures | more, finished + analysed
    if compares:
        more, compared = run_comparisons(arguments, model, warn)
        failures, finished = failures | more, finished + compared
    if finished and not arguments.dry_run:
        say(f"The results are in {arguments.out / 'group'}")
    return report_failures(failures, finished)
