"""`dmopt bids ... group`: the study's page, and its table."""

import argparse
from collections.abc import Sequence
from functools import partial

from ...errors import InputError, counted, listing
from ...io.publish import publish
from ...io.stored.results import Results
from ...io.tables.table import write_records
from ...steps.group.subjects import check_weights, disagreements
from ..console import Warner, say
from ..running.workspace import workspace

PAGE = "study.html"


def _unfitted(arguments: argparse.Namespace, fitted: Sequence[str], prefix: str) -> list[str]:
    """Subjects whose raw data hold this task."""
    task = next((part for part in prefix.split("_") if part.startswith("task-")), None)
    if arguments.participant_label or not task:
        return []
    others = {folder.name for folder in arguments.bids_dir.glob("sub-*/")} - set(fitted)
    return sorted(name for name in others if any((arguments.bids_dir / name).rglob(f"*_{task}_*")))


def _differences(subjects: Sequence[Results]) -> list[str]:
    """Also those for which the group's test will be refused."""
    try:
        check_weights(subjects)
        return disagreements(subjects)
    except InputError as error:
        return [str(error)]


def publish_overview(
    arguments: argparse.Namespace, prefix: str, subjects: list[Results], warn: Warner
) -> None:
    """It needs only the summaries, so subjects who cannot be tested together get one too."""
    from ...measures.overview import Overview
    from ...report.page import write_page
    from ...report.study import study_page

    found = Overview({each.path.parent.name: each.summary for each in subjects})
    pages = (each.path.with_name(f"{each.prefix}report.html") for each in subjects)
    reports = {p.parent.name: f"../{p.parent.name}/{p.name}" for p in pages if p.exists()}
    unfitted = _unfitted(arguments, found.labels, prefix)
    lacking = [f"There are no results for {listing(unfitted)}."] if unfitted else []
    warn(lacking, f"{prefix[:-1]}: ")
    with workspace() as work:
        files = [write_records(work / "study.tsv", found.records())]
        if not arguments.no_report:
            notes = [*lacking, *_differences(subjects)]
            build = partial(study_page, found, prefix[:-1], reports, notes)
            files.append(write_page(work, build, PAGE))
        sources = {f"group/{prefix}{path.name}": path for path in files}
        *_, last = publish(sources, arguments.out, f"study_{prefix[:-1]}")
    if odd := [found.labels[index] for index in found.order if found.matters(index)]:
        verb = "stands" if len(odd) == 1 else "stand"
        say(f"{counted(len(odd), 'subject')} {verb} out: {listing(odd, 5)}.")
    say(f"The overview of the subjects is {last}")
