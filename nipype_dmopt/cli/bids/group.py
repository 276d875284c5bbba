"""`dmopt bids ... group`: one-sample maps, and the low-rank comparison."""

import argparse
from collections import defaultdict
from pathlib import Path

from ...errors import ExitCode, InputError, listing
from ...io.bids.derivative import describe_derivative
from ...io.bids.layout import LONG_NAMES, passes
from ...io.bids.stats_model import StatsModel
from ...io.images.spaces import Regions
from ...io.inheritance import Entry
from ...io.publish import check_writable
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...model.contrasts import label_of
from ...options.checks import LOW_RANK_OPTIONS, checked_options
from ...steps.group.doubts import require_standard_space
from ...steps.group.one_sample import one_sample
from ...steps.group.subjects import by_kind, fitted_results
from ...steps.lowrank.subjects import prepare_study
from ...steps.runs.from_bids import find_analyses, study_inputs, with_meshes
from ..arguments import given
from ..compare import group_gb, show_comparison
from ..console import Warner, say
from ..running.workspace import workspace
from .common import (
    filters_of,
    model_of,
    query_of,
    report_failures,
    show_pairs,
    subjects_of,
    unused_flags,
    with_model,
)
from .model import publish_test, run_nodes
from .overview import publish_overview


def _one_sample(
    arguments: argparse.Namespace, prefix: str, subjects: list[Results], warn: Warner
) -> None:
    if arguments.dry_run:
        say(f"{prefix[:-1]}: {len(subjects)} subjects")
        return
    with workspace() as work:
        publish_test(arguments, prefix, one_sample(subjects, arguments.fdr, work), warn)


def _compare(
    arguments: argparse.Namespace, model: StatsModel | None, warn: Warner
) -> tuple[dict[str, InputError], int]:
    from ...steps.runs.voxels import data_gb, open_run
    from ...workflows import init_low_rank_wf
    from ...workflows.nodes import Naming
    from ..running.engine import choose_engine, run_one, workflow_name

    options = with_model(given(arguments, LOW_RANK_OPTIONS), model)
    query = query_of(arguments, model)
    found = find_analyses(query, model)
    warn(found.notes)
    studies, finished = defaultdict(list), 0
    for analysis in found.analyses:
        studies[analysis.study].append(analysis)
        if arguments.dry_run:
            show_pairs(analysis)
    for prefix, analyses in studies.items():
        key = f"{prefix}compare-{label_of(' vs '.join(arguments.compare))}"
        try:
            chosen = checked_options(
                own := with_meshes(options, analyses[0], query), LOW_RANK_OPTIONS
            )
            inputs, subjects = study_inputs(analyses, chosen)
            study = prepare_study(inputs, chosen, arguments.compare, subjects)
            if not isinstance(open_run(study.runs[0]).space, Regions):
                require_standard_space(analyses[0].runs[0].bold.written)
            if arguments.dry_run:
                continue
            size = data_gb(study.runs)
            engine = choose_engine(arguments, len(analyses), size)
            workflow = init_low_rank_wf(
                name=workflow_name(key),
                conditions=arguments.compare,
                out_dir=arguments.out,
                report=not arguments.no_report,
                _naming=Naming(f"group_{key}", f"group/{key}/", title=prefix[:-1]),
                **engine.resources(group_gb(size, len(analyses))),
                **own,
            )
            workflow.get_node("inputnode").inputs.trait_set(**inputs.traits(), subjects=subjects)
            engine.give_cores(workflow.get_node("compare"), 0.5)
            describe_derivative(arguments.out, query.bids_dir, query.derivatives)
            run_one(workflow, engine, arguments.out)
        except InputError as error:
            found.failures[key] = error
            continue
        show_comparison(arguments.out / "group" / key / SUMMARY, warn)
        finished += 1
    return found.failures, finished


def _is_wanted(results: Results, arguments: argparse.Namespace, model: StatsModel | None) -> bool:
    """Filters on what the runs were combined across, such as `run`, no longer apply."""
    entry, space = Entry.of(Path(f"{results.prefix}bold")), (arguments.space or "").split(":")[0]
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


def run(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.fdr < 1:
        raise InputError(f"--fdr must be between 0 and 1; it is {arguments.fdr:g}.", ExitCode.USAGE)
    check_writable(arguments.out)
    model, warn, failures, finished = model_of(arguments), Warner(), {}, 0
    warn(model.notes if model else ())
    warn(unused_flags(arguments, LOW_RANK_OPTIONS if arguments.compare else ()))
    every = [
        r
        for r in fitted_results(arguments.out, subjects_of(arguments))
        if _is_wanted(r, arguments, model)
    ]
    groups = by_kind(every)
    if not every and not arguments.compare:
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
        finished, groups = run_nodes(arguments, model, every, True, warn), {}
    for prefix, subjects in groups.items():
        try:
            _one_sample(arguments, prefix, subjects, warn)
            finished += 1
        except InputError as error:
            failures[prefix[:-1]] = error
    if arguments.compare:
        more, compared = _compare(arguments, model, warn)
        failures, finished = failures | more, finished + compared
    if finished and not arguments.dry_run:
        say(f"The results are in {arguments.out / 'group'}")
    return report_failures(failures, finished)
