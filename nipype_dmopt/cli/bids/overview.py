"""`dmopt bids ... group`: the study's page, and its table.

They compare the quality of the subjects' `fits`, which are the participant level's combined results
for one task and space. The `prefix`, such as `task-faces_`, starts the names of both files.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...errors import InputError, counted, listing
from ...io.publish import publish
from ...io.stored.results import Results
from ...io.tables.table import write_records
from ...steps.group.subjects import check_weights, disagreements
from ..console import Warner, say
from ..running.workspace import workspace
from .common import key_of

_PAGE = "study.html"
_OUTLIERS_NAMED = 5  # on the terminal, a round choice; the page has all


def overview_name(out: Path, prefix: str) -> str | None:
    """The file name of the study's page under `group/`, if it was written."""
    name = prefix + _PAGE
    if (out / "group" / name).exists():
        return name
    return None


def _unfitted_subjects(
    arguments: argparse.Namespace, fitted_subjects: Sequence[str], prefix: str
) -> list[str]:
    """The subjects whose raw data hold this task and who have no results, if all were wanted."""
    tasks = [part for part in prefix.split("_") if part.startswith("task-")]
    if arguments.participant_label or not tasks:
        return []
    raw_subjects = {folder.name for folder in arguments.bids_dir.glob("sub-*/")}
    unfitted = []
    for subject in sorted(raw_subjects - set(fitted_subjects)):
        task_files = (arguments.bids_dir / subject).rglob(f"*_{tasks[0]}_*")
        if any(task_files):
            unfitted.append(subject)
    return unfitted


def _notes_on_settings(fits: Sequence[Results]) -> list[str]:
    """How the subjects' settings differ, also where the group's test will be refused for it."""
    try:
        check_weights(fits)
        return disagreements(fits)
    except InputError as error:
        return [str(error)]


def _report_links(fits: Sequence[Results]) -> dict[str, str]:
    """Each subject's report as the study's page links to it, for those who have one."""
    links = {}
    for fit in fits:
        report = fit.path.with_name(f"{fit.prefix}report.html")
        if report.exists():
            subject = report.parent.name
            links[subject] = f"../{subject}/{report.name}"
    return links


def publish_overview(
    arguments: argparse.Namespace, prefix: str, fits: list[Results], warn: Warner
) -> None:
    """Publish the page and the table of a study's subjects, and say who stands out.

    They need only the summaries, so subjects who cannot be tested together get them too.
    """
    from ...measures.overview import Overview
    from ...report.page import write_page
    from ...report.study import study_page

    key = key_of(prefix)
    overview = Overview({fit.path.parent.name: fit.summary for fit in fits})
    links = _report_links(fits)
    unfitted = _unfitted_subjects(arguments, overview.labels, prefix)
    notes = []
    if unfitted:
        notes.append(f"There are no results for {listing(unfitted)}.")
    warn(notes, f"{key}: ")
    with workspace() as work:
        files = [write_records(work / "study.tsv", overview.records())]
        if not arguments.no_report:
            notes += _notes_on_settings(fits)
            build_page = partial(study_page, overview, key, links, notes)
            files.append(write_page(work, build_page, _PAGE))
        sources = {f"group/{prefix}{path.name}": path for path in files}
        published = publish(sources, arguments.out, f"study_{key}")

    outliers = [overview.labels[index] for index in overview.order if overview.matters(index)]
    if outliers:
        verb = "stands" if len(outliers) == 1 else "stand"
        names = listing(outliers, _OUTLIERS_NAMED)
        say(f"{counted(len(outliers), 'subject')} {verb} out: {names}.")
    say(f"The overview of the subjects is {published[-1]}")
