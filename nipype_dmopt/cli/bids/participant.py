"""`dmopt bids ... participant`: one first-level workflow for each subject and task."""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...errors import ExitCode, InputError, listing
from ...io.bids.derivative import describe_derivative
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.checks import FIRST_LEVEL_OPTIONS, first_level_options
from ...steps.first_level.checks import prepare_first_level
from ...steps.runs.from_bids import Analysis, find_analyses, inputs_of
from ...steps.runs.gather import RunInputs
from ...workflows import init_first_level_wf
from ...workflows.nodes import Naming
from ..arguments import given
from ..console import Warner, say
from ..running.engine import choose_engine, data_gb, run_workflows
from ..running.plugins import LOCAL
from .common import (
    model_of,
    query_of,
    report_failures,
    show_pairs,
    unused_flags,
    with_model,
    workflow_name,
)


def _naming(analysis: Analysis, notes: list[str], by_session: bool) -> Naming:
    folder, key = f"sub-{analysis.subject}/", analysis.prefix[:-1]
    sessions = analysis.sessions() if by_session else {}
    return Naming(
        key,
        folder + analysis.prefix,
        [folder + prefix for prefix in analysis.run_prefixes],
        {folder + prefix: runs for prefix, runs in sessions.items() if prefix != analysis.prefix},
        key,
        notes,
    )


def _replaced_runs(out: Path, naming: Naming, inputs: RunInputs) -> list[str]:
    """Warn where new results of the same name leave out runs that the earlier ones had."""
    summary = out / (naming.prefix + SUMMARY)
    with suppress(InputError):
        before = {Path(run.bold[0]).name for run in Results(summary).summary.runs if run.bold}
        if lost := before - {Path(path).name for path in inputs.bold_files}:
            return [f"this replaces earlier results that also had {listing(sorted(lost), 3)}."]
    return []


def run(arguments: argparse.Namespace) -> int:
    if arguments.compare:
        raise InputError("--compare belongs to the group level.", ExitCode.USAGE)
    model, warn = model_of(arguments), Warner()
    warn(unused_flags(arguments, FIRST_LEVEL_OPTIONS))
    options = with_model(given(arguments, FIRST_LEVEL_OPTIONS), model)
    chosen, query = first_level_options(options), query_of(arguments, model)
    found = find_analyses(query, model)
    general = model.notes if model else []
    warn([*general, *found.notes])
    if model and "Dataset" in model.levels:
        say("The model's dataset node is run by the group level.")
    ready: dict[str, tuple[Naming, RunInputs, float]] = {}
    for analysis in found.analyses:
        if arguments.dry_run:
            show_pairs(analysis)
        try:
            inputs, notes = inputs_of(analysis, chosen)
            inputs = replace(inputs, contrasts=[*inputs.contrasts, *(arguments.contrasts or ())])
            runs = prepare_first_level(inputs, chosen)
        except InputError as error:
            found.failures[analysis.prefix[:-1]] = error
            continue
        naming = _naming(analysis, general + notes, bool(model and "Session" in model.levels))
        warn([*notes, *(note for each in runs for note in each.notes)], f"{naming.key}: ")
        warn(_replaced_runs(arguments.out, naming, inputs), f"{naming.key}: ")
        ready[naming.key] = naming, inputs, data_gb(runs)
    if arguments.dry_run or not ready:
        return report_failures(found.failures, len(ready))

    count = sum(len(naming.run_prefixes) for naming, _, _ in ready.values())
    engine = choose_engine(arguments, count, max(size for _, _, size in ready.values()), len(ready))
    workflows = {}
    for key, (naming, inputs, size) in ready.items():
        workflows[key] = init_first_level_wf(
            name=workflow_name(key),
            out_dir=arguments.out,
            report=not arguments.no_report,
            tool_outputs=False,
            _naming=naming,
            **engine.resources(size),
            **options,
        )
        workflows[key].get_node("inputnode").inputs.trait_set(**inputs.traits())
    describe_derivative(arguments.out, query.bids_dir, query.derivatives)
    # In batches, so that a temporary work folder does not grow with the number of subjects.
    step = 4 * engine.nprocs if engine.plugin in LOCAL else len(workflows)
    for at in range(0, len(workflows), step):
        batch = dict(list(workflows.items())[at : at + step])
        found.failures |= run_workflows(batch, engine, arguments.out)
    finished = [key for key in ready if key not in found.failures]
    for key in finished:
        warn(Results(arguments.out / (ready[key][0].prefix + SUMMARY)).summary.warnings, f"{key}: ")
    if finished:
        say(f"Finished {len(finished)} analysis(es). The results are in {arguments.out}")
    return report_failures(found.failures, len(finished))
