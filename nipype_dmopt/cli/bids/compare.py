"""`dmopt bids ... group --test` and `--compare`: responses across subjects, task by task.

`--compare` finds where two conditions' responses differ, by the low-rank model, and `--test` tests
a contrast's whole response. Both count as *comparisons* here, and both read the runs, not the
participant level's results. An *analysis* is one subject's runs of a task, and `values` are options
by their names. A *level* is one of the repeated measure of `--within`, such as a session.
"""

import argparse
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
from ..arguments import given_options
from ..compare import check_study, compare
from ..console import Warner
from .common import by_study, key_of, query_of, show_pairs, with_model
from .design import covariates_of, order_by_level, suffix_of


def asks_for_comparison(arguments: argparse.Namespace) -> bool:
    """Whether --compare or --test is given."""
    return bool(arguments.compare or arguments.test)


def _comparisons(
    arguments: argparse.Namespace, values: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The options of --compare and of --test, each by the name of its folder."""
    options = checked_options(values, LOW_RANK_OPTIONS)
    check_comparison(options, has_conditions=bool(arguments.compare))
    test_values = given_options(arguments, [ResponseTestOptions]) | covariates_of(arguments)
    comparisons = {}
    if arguments.compare:
        pair_values = {name: value for name, value in values.items() if name not in test_values}
        pair_values["conditions"] = arguments.compare
        pair_label = label_of(" vs ".join(arguments.compare))
        comparisons[f"compare-{pair_label}"] = pair_values
    if arguments.test:
        comparisons[f"responses{suffix_of(arguments)}"] = without_low_rank(values)
    return comparisons


def _split_by_level(
    arguments: argparse.Namespace, analyses: list[Analysis]
) -> tuple[list[Analysis], list[str]]:
    """An analysis for each run of a wanted level of --within, in order; and each one's level."""
    single_runs = []
    entities = []
    for analysis in analyses:
        for run in analysis.runs:
            single_runs.append(replace(analysis, runs=[run]))
            entities.append(run.bold.written)
    order, levels = order_by_level(arguments, entities)
    return [single_runs[index] for index in order], levels


def _run_comparison(
    arguments: argparse.Namespace,
    analyses: list[Analysis],
    values: dict[str, Any],
    query: Query,
    key: str,
    warn: Warner,
) -> None:
    """Check one comparison of a task's `analyses`, and but for a dry run write it to group/KEY/."""
    from ...workflows.maker import Naming

    values = dict(with_meshes(values, analyses[0], query))  # a copy, since other tasks share them
    pair = values.pop("conditions", ())
    if arguments.repeated and not pair:
        analyses, levels = _split_by_level(arguments, analyses)
        values["within"] = levels
    inputs, subjects = study_inputs(analyses, checked_options(values, LOW_RANK_OPTIONS))
    if arguments.group_column and not pair:
        values["groups"] = participant_values(arguments.bids_dir, arguments.group_column, subjects)
    study = check_study(inputs, values, pair, subjects)
    first_run = study[0][0]
    if not isinstance(open_run(first_run).space, NamedRegions):  # regions correspond in any space
        require_standard_space(analyses[0].runs[0].bold.written)
    if arguments.dry_run:
        return
    describe_derivative(arguments.out, query.bids_dir, query.derivatives)
    naming = Naming(f"group_{key}", f"group/{key}/", title=key_of(analyses[0].study))
    input_traits = inputs.traits() | {"subjects": subjects}
    values["conditions"] = pair
    compare(arguments, study, input_traits, values, warn, naming)


def run_comparisons(
    arguments: argparse.Namespace, model: StatsModel | None, warn: Warner
) -> tuple[dict[str, InputError], int]:
    """Run --compare and --test on each task; returns the failures, and how many finished."""
    values = with_model(given_options(arguments, LOW_RANK_OPTIONS), model)
    comparisons = _comparisons(arguments, values | covariates_of(arguments))
    query = query_of(arguments, model)
    if arguments.repeated:
        query = replace(query, sessions_apart=False)  # its levels must be in one study
    dataset = find_analyses(query, model)
    warn(dataset.notes)
    if arguments.dry_run:
        for analysis in dataset.analyses:
            show_pairs(analysis)

    n_finished = 0
    for prefix, analyses in by_study(dataset.analyses).items():
        for name, comparison_values in comparisons.items():
            key = prefix + name
            try:
                _run_comparison(arguments, analyses, comparison_values, query, key, warn)
            except InputError as error:
                dataset.failures[key] = error
                continue
            if not arguments.dry_run:
                n_finished += 1
    return dataset.failures, n_finished
