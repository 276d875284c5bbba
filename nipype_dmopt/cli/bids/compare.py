"""`dmopt bids ... group --test` and `--compare`: responses across subjects, task by task."""

import argparse
from collections import defaultdict
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...io.bids.derivative import describe_derivative
from ...io.bids.participants import participant_values
from ...io.bids.stats_model import StatsModel
from ...io.images.spaces import NamedRegions
from ...model.contrasts import label_of
from ...options.checks import LOW_RANK_OPTIONS, check_comparison, checked_options, without_low_rank
from ...options.responses import ResponseTestOptions
from ...steps.group.design_checks import require_standard_space
from ...steps.runs.from_bids import Analysis, Query, find_analyses, study_inputs, with_meshes
from ...steps.runs.voxels import open_run
from ..arguments import given
from ..compare import check_study, compare
from ..console import Warner
from .common import query_of, show_pairs, with_model
from .design import covariates_of, levels_of, suffix_of


def is_asked_for(arguments: argparse.Namespace) -> bool:
    return bool(arguments.compare or arguments.test)


def _comparisons(
    arguments: argparse.Namespace, options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The options of each, by the name of its folder."""
    check_comparison(
        checked_options(options, LOW_RANK_OPTIONS), has_conditions=bool(arguments.compare)
    )
    of_tests, found = given(arguments, [ResponseTestOptions]) | covariates_of(arguments), {}
    if arguments.compare:
        own = {name: value for name, value in options.items() if name not in of_tests}
        found[f"compare-{label_of(' vs '.join(arguments.compare))}"] = own | {
            "conditions": arguments.compare
        }
    if arguments.test:
        name = f"responses{suffix_of(arguments)}"
        found[name] = without_low_rank(options)
    return found


def _by_level(
    arguments: argparse.Namespace, analyses: list[Analysis]
) -> tuple[list[Analysis], list[str]]:
    """An analysis for each run of a wanted level of --within, in their order; and its level."""
    of_runs = [replace(analysis, runs=[run]) for analysis in analyses for run in analysis.runs]
    levels, wanted = levels_of(arguments, [analysis.runs[0].bold.written for analysis in of_runs])
    order = [index for name in wanted for index, level in enumerate(levels) if level == name]
    return [of_runs[index] for index in order], [levels[index] for index in order]


def _compare(
    arguments: argparse.Namespace,
    analyses: list[Analysis],
    options: dict[str, Any],
    query: Query,
    key: str,
    warn: Warner,
) -> None:
    from ...workflows.maker import Naming

    own = dict(with_meshes(options, analyses[0], query))
    pair = own.pop("conditions", ())
    if arguments.repeated and not pair:
        analyses, own["within"] = _by_level(arguments, analyses)
    inputs, subjects = study_inputs(analyses, checked_options(own, LOW_RANK_OPTIONS))
    if arguments.group_column and not pair:
        own["groups"] = participant_values(arguments.bids_dir, arguments.group_column, subjects)
    study = check_study(inputs, own, pair, subjects)
    if not isinstance(open_run(study[0][0]).space, NamedRegions):
        require_standard_space(analyses[0].runs[0].bold.written)
    if not arguments.dry_run:
        describe_derivative(arguments.out, query.bids_dir, query.derivatives)
        naming = Naming(f"group_{key}", f"group/{key}/", title=analyses[0].study[:-1])
        fields = inputs.traits() | {"subjects": subjects}
        compare(arguments, study, fields, own | {"conditions": pair}, warn, naming)


def run_comparisons(
    arguments: argparse.Namespace, model: StatsModel | None, warn: Warner
) -> tuple[dict[str, InputError], int]:
    """Returns the failures, and how many comparisons finished."""
    options = with_model(given(arguments, LOW_RANK_OPTIONS), model) | covariates_of(arguments)
    comparisons, query = _comparisons(arguments, options), query_of(arguments, model)
    if arguments.repeated:
        query = replace(query, sessions_apart=False)
    found, studies, finished = find_analyses(query, model), defaultdict(list), 0
    warn(found.notes)
    for analysis in found.analyses:
        studies[analysis.study].append(analysis)
        if arguments.dry_run:
            show_pairs(analysis)
    for prefix, analyses in studies.items():
        for name, own in comparisons.items():
            try:
                _compare(arguments, analyses, own, query, prefix + name, warn)
                finished += not arguments.dry_run
            except InputError as error:
                found.failures[prefix + name] = error
    return found.failures, finished
