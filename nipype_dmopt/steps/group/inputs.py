"""Check the fitted subjects of a group analysis, and lay out its design."""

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


@dataclass(frozen=True)
class GroupInputs:
    cohort: Cohort
    subjects: Sequence[Subject]
    design: GroupDesign
    terms: Sequence[Term]

    @property
    def inputs(self) -> list[Results]:
        return [results for subject in self.subjects for level in subject for results in level]


def open_fits(folders: Sequence[FilePath]) -> list[Results]:
    """Each is an output folder of `dmopt fit`, or its summary.json."""
    fits = []
    for given in map(Path, folders):
        path = given / SUMMARY if given.is_dir() else given
        if not path.is_file():
            raise InputError(
                f"{given} holds no results of 'dmopt fit'. For those of 'dmopt bids', use its "
                "group level.",
                ExitCode.MISSING_INPUT,
            )
        if given.is_dir() and (command := command_in(given)) != "fit":
            raise InputError(f"{given} holds the results of 'dmopt {command}', not of 'dmopt fit'.")
        require_finished(path.parent, [path])
        fits.append(Results(path))
    places = [fit.path.resolve() for fit in fits]
    if repeated := {str(path.parent) for path in places if places.count(path) > 1}:
        raise InputError(f"{listing(sorted(repeated), 3)} is given twice.", ExitCode.USAGE)
    return fits


def folder_of(term: str) -> str:
    """
    >>> folder_of("mean_fd"), folder_of("age (years)")
    ('mean_fd', 'age_years')
    """
    return re.sub(r"[^\w-]+", "_", term).strip("_") or "covariate"


def _people(fits: Sequence[Results], labels: Sequence[str]) -> People:
    """As labelled; or by the sub- labels in the paths of the folders, or else of their runs."""
    folders = [str(fit.path.parent) for fit in fits]
    runs = [(fit.summary.runs[0].bold or ("",))[0] for fit in fits]
    for paths in () if labels else (folders, runs):
        in_paths = list(filter(None, map(subject_in, paths)))
        if len(in_paths) == len(fits) and len(set(in_paths)) > 1:
            return People(in_paths, inputs="folders")
    return People.of_paths(folders, labels, "folders")


def _terms(cohort: Cohort, design: GroupDesign, options: GroupOptions) -> list[Term]:
    terms = terms_of(design, cohort.group_names, cohort.within or (), list(cohort.covariates))
    variables = dict.fromkeys(name.partition(": ")[0] for name in cohort.covariates)
    folders = [*FIXED_TERMS, *(folder_of(name).lower() for name in variables)]
    if clashing := {folder for folder in folders if folders.count(folder) > 1}:
        raise InputError(f"Two terms would be called {listing(clashing)}. Rename the covariate.")
    if options.group_variances == "unequal":
        return terms
    return [
        replace(term, hypothesis=Hypothesis.pooled(term.hypothesis.matrix, term.hypothesis.rows))
        for term in terms
    ]


def prepare_group(
    fits: Sequence[Results], labels: Sequence[str], chosen: OptionsInForce
) -> GroupInputs:
    """`labels` are the fits' subjects. Every refusal that needs no map comes from here."""
    options, correction = chosen[GroupOptions], chosen[CorrectionOptions]
    check_correction_options(correction)
    if options.group_variances == "equal" and not options.groups:
        raise InputError("--group-variances needs --groups.", ExitCode.USAGE)
    people = _people(fits, labels)
    paths = {index: str(fit.path.parent) for index, fit in enumerate(fits)}
    cohort, cells = cohort_of(people, options, paths)
    subjects = [[[fits[index] for index in level] for level in cell] for cell in cells.values()]
    if len(subjects) < 2:
        raise InputError(f"A group test needs two subjects, and there is only {listing(cells)}.")
    if correction.correction != "fdr":
        remedy = "Add subjects, or use --correction fdr."
        check_enough(len(subjects), correction.fwe_alpha, correction.permutations, remedy)
    design = design_of(cohort)
    if cohort.within and design.dof.sum() < len(cohort.within) - 1:
        raise InputError(f"There are too few subjects for {len(cohort.within)} levels of --within.")

    study = GroupInputs(cohort, subjects, design, _terms(cohort, design, options))
    check_weights(study.inputs)
    notes = [*people.notes, *cohort.notes, *disagreements(study.inputs)]
    several = [label for label, cell in cells.items() if max(map(len, cell)) > 1]
    if several and not fits[0].prefix:  # a BIDS dataset's runs are averaged as a matter of course
        notes.append(f"Subject {listing(several, 5)} has several folders, which were averaged.")
    return replace(study, cohort=replace(cohort, notes=notes))
