"""Check the fitted subjects of a group analysis, and lay out its design.

A *term* is one test of the analysis, such as that of the mean, the groups or a covariate. A *level*
is one of a repeated measure (--within), unless it is a factor's. The `Cohort` has the subjects'
labels, groups and covariates.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import ExitCode, InputError, listing
from ...inference.design import GroupDesign, Hypothesis
from ...inference.sign_flips import check_enough
from ...inference.terms import FIXED_TERMS, Term, terms_of
from ...io.files import FilePath
from ...io.inheritance import subject_in
from ...io.publish import command_in, require_finished
from ...io.stored.responses import Cohort
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.base import OptionsInForce
from ...options.checks import check_correction_options
from ...options.group import CorrectionOptions, GroupOptions
from ..runs.cohort import cohort_of, design_of
from ..runs.people import People
from .coverage import Subject
from .subjects import check_weights, disagreements

# To keep a message short, it names only so many.
_MOST_FOLDERS_NAMED = 3
_MOST_SUBJECTS_NAMED = 5


@dataclass(frozen=True)
class GroupInputs:
    """The checked `subjects` of a group analysis, their `design`, and the `terms` to test.

    Each subject is a list of levels, and each level a list of fits, which are averaged.
    """

    cohort: Cohort
    subjects: Sequence[Subject]
    design: GroupDesign
    terms: Sequence[Term]

    @property
    def inputs(self) -> list[Results]:
        """All results of all subjects, in one list."""
        return [results for subject in self.subjects for level in subject for results in level]


def _open_fit(path: Path) -> Results:
    """Open an output folder of `dmopt fit`, or its summary.json."""
    is_folder = path.is_dir()
    summary_file = path / SUMMARY if is_folder else path
    if not summary_file.is_file():
        raise InputError(
            f"{path} holds no results of 'dmopt fit'. For those of 'dmopt bids', use its "
            "group level.",
            ExitCode.MISSING_INPUT,
        )
    if is_folder:
        command = command_in(path)
        if command != "fit":
            raise InputError(f"{path} holds the results of 'dmopt {command}', not of 'dmopt fit'.")
    require_finished(summary_file.parent, [summary_file])
    return Results(summary_file)


def open_fits(folders: Sequence[FilePath]) -> list[Results]:
    """Open output folders of `dmopt fit`, or their summary.json. None may be given twice."""
    fits = [_open_fit(Path(folder)) for folder in folders]
    paths = [fit.path.resolve() for fit in fits]
    repeated = {str(path.parent) for path in paths if paths.count(path) > 1}
    if repeated:
        named = listing(sorted(repeated), _MOST_FOLDERS_NAMED)
        raise InputError(f"{named} is given twice.", ExitCode.USAGE)
    return fits


def folder_of(term: str) -> str:
    """Return the name of the folder that holds a term's maps.

    >>> folder_of("mean_fd"), folder_of("age (years)")
    ('mean_fd', 'age_years')
    """
    return re.sub(r"[^\w-]+", "_", term).strip("_") or "covariate"


def _first_bold_path(fit: Results) -> str:
    """Return the path of a fit's first run, or "" if it records none."""
    bold = fit.summary.runs[0].bold
    if not bold:
        return ""
    return bold[0]


def _people(fits: Sequence[Results], labels: Sequence[str]) -> People:
    """Say whose each fit is: as labelled, or by the sub- labels in its path or else its runs'."""
    folders = [str(fit.path.parent) for fit in fits]
    if not labels:
        bold_paths = [_first_bold_path(fit) for fit in fits]
        for paths in (folders, bold_paths):
            subjects = [subject_in(path) for path in paths]
            known = [subject for subject in subjects if subject]
            if len(known) == len(fits) and len(set(known)) > 1:
                return People(known, inputs="folders")
    return People.of_paths(folders, labels, "folders")


def _terms(cohort: Cohort, design: GroupDesign, options: GroupOptions) -> list[Term]:
    """Return the terms to test, or refuse two that would share a folder."""
    terms = terms_of(design, cohort.group_names, cohort.within or (), list(cohort.covariates))
    # A factor has a column "NAME: LEVEL" for each later level, and is one term.
    variables = dict.fromkeys(name.partition(": ")[0] for name in cohort.covariates)
    folders = list(FIXED_TERMS)
    folders += [folder_of(variable).lower() for variable in variables]
    clashing = {folder for folder in folders if folders.count(folder) > 1}
    if clashing:
        raise InputError(
            f"Two terms would be called {listing(sorted(clashing))}. Rename the covariate."
        )
    if options.group_variances == "unequal":
        return terms
    pooled_terms = []
    for term in terms:
        hypothesis = Hypothesis.pooled(term.hypothesis.matrix, term.hypothesis.rows)
        pooled_terms.append(replace(term, hypothesis=hypothesis))
    return pooled_terms


def _check_enough_subjects(labels: Sequence[str], correction: CorrectionOptions) -> None:
    """Refuse too few subjects for any test, or for sign flips."""
    if len(labels) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {listing(labels)}.")
    if correction.correction != "fdr":
        remedy = "Add subjects, or use --correction fdr."
        check_enough(len(labels), correction.fwe_alpha, correction.permutations, remedy)


def prepare_group(
    fits: Sequence[Results], labels: Sequence[str], options: OptionsInForce
) -> GroupInputs:
    """Sort the fits by subject and level, and lay out the design across subjects.

    `labels` are the fits' subjects. Every refusal that needs no map comes from here.
    """
    group_options = options[GroupOptions]
    correction = options[CorrectionOptions]
    check_correction_options(correction)
    if group_options.group_variances == "equal" and not group_options.groups:
        raise InputError("--group-variances needs --groups.", ExitCode.USAGE)
    people = _people(fits, labels)
    folders = {index: str(fit.path.parent) for index, fit in enumerate(fits)}
    cohort, cells = cohort_of(people, group_options, folders)
    _check_enough_subjects(list(cells), correction)
    design = design_of(cohort)
    if cohort.within and design.dof.sum() < len(cohort.within) - 1:
        raise InputError(f"There are too few subjects for {len(cohort.within)} levels of --within.")

    subjects = []
    averaged = []
    for label, indices_by_level in cells.items():
        levels = []
        for indices in indices_by_level:
            levels.append([fits[index] for index in indices])
        subjects.append(levels)
        if any(len(level) > 1 for level in levels):
            averaged.append(label)
    study = GroupInputs(cohort, subjects, design, _terms(cohort, design, group_options))
    check_weights(study.inputs)

    notes = [*people.notes, *cohort.notes, *disagreements(study.inputs)]
    is_bids = bool(fits[0].prefix)  # whose runs are averaged as a matter of course
    if averaged and not is_bids:
        named = listing(averaged, _MOST_SUBJECTS_NAMED)
        notes.append(f"Subject {named} has several folders, which were averaged.")
    return replace(study, cohort=replace(cohort, notes=notes))
