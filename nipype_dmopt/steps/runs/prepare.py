"""Check all the runs of an analysis against each other, before any long work starts.

A run passes through three records. A `GivenRun`, or *source*, is what the user gave. A
`DescribedRun` has its events and confounds read. A `Run` is checked and has its contrasts, and is
what later steps take. `notes` are warnings, and *slips* are likely typos in conditions' names.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import (
    LEFT_OUT,
    ExitCode,
    InputError,
    StoppedEarly,
    TooFewVolumes,
    UnusableRun,
    listing,
)
from ...io.files import FilePath, stamp
from ...io.images.atlas import atlas_files, averaged, read_atlas
from ...io.images.bold import (
    Bold,
    open_bold,
    open_censored,
    read_map,
    read_mask,
    require_same_space,
)
from ...io.images.spaces import Grid, NamedRegions
from ...io.images.surfaces import meshes_for, parts_of
from ...io.stored.provenance import Settings
from ...io.stored.records import write_record
from ...io.stored.runs import Run
from ...io.tables.slips import condition_notes
from ...model.contrasts import Contrast, every_row, resolve
from ...model.design import DesignMatrix, build_design
from ...options.base import OptionsInForce
from ...options.first_level import (
    RUN_OPTIONS,
    BasisOptions,
    ClusterOptions,
    DataOptions,
    ExportOptions,
    TimingOptions,
)
from .contrasts import choose_contrasts
from .describe import DescribedRun, describe
from .gather import GivenRun, RunInputs, gather
from .mistakes import mask_notes
from .people import People
from .response_times import response_time_notes

_SAME_TR = 1e-3  # seconds, which allows for TRs that were rounded
_SHORT_RUN = 0.5  # of the longest run; a round choice for one that may have been stopped early
_WILDCARDS = "*?["
_MOST_COLUMNS_LISTED = 40  # of a confounds table, in a refusal

Rework = Callable[[DescribedRun], DescribedRun]


def _check_space(bold: Bold, mask: Array | None, options: OptionsInForce) -> None:
    """Refuse the options that this kind of data cannot be given."""
    data_options = options[DataOptions]
    fwhm = data_options.smoothing_fwhm
    path = bold.paths[0]
    sheets = parts_of(bold.space)[0]
    if data_options.surface and not sheets:
        raise InputError(f"{path} has no surface data. Leave out --surface.", ExitCode.USAGE)
    space = bold.space
    if data_options.atlas:
        space = averaged(bold, data_options.atlas, mask).space
    if fwhm and isinstance(space, NamedRegions):
        raise InputError("Regions cannot be smoothed. Leave out --smoothing-fwhm.", ExitCode.USAGE)
    if isinstance(fwhm, tuple) and not isinstance(space, Grid):
        message = f"{path} is surface data, which has no axes. Give --smoothing-fwhm one width."
        raise InputError(message, ExitCode.USAGE)
    peak_atlas = options[ClusterOptions].peak_atlas
    if peak_atlas:
        read_atlas(peak_atlas, space, path)  # refuses one that does not fit
    if options[ExportOptions].export and not isinstance(space, Grid):
        raise InputError(f"--export is for volumes, and {path} gives regions or surface data.")
    if data_options.surface:
        meshes_for(sheets, data_options.surface)  # refuses those that do not fit
    elif fwhm and sheets:
        raise InputError(f"{path} is surface data, so smoothing needs its meshes. Pass --surface.")


def _open_runs(
    sources: Sequence[GivenRun], masks: Sequence[tuple[str, ...]], options: OptionsInForce
) -> list[Bold | None]:
    """Open each run's images, if it has any, and check that all runs and masks share a space."""
    bolds: list[Bold | None] = []
    for source in sources:
        if source.bold:
            bolds.append(open_censored(source.bold, source.files.outliers))
        else:
            bolds.append(None)
    first = bolds[0]
    if not first:
        return bolds
    for bold in bolds:
        if bold:
            require_same_space(first.space, first.paths[0], bold.space, bold.paths[0])
    _check_space(first, read_mask(masks[0], first), options)
    for paths in set(masks) - {masks[0]}:
        read_mask(paths, first)  # refuses those that do not fit
    return bolds


def _masks_by_run(sources: Sequence[GivenRun], people: People) -> list[tuple[str, ...]]:
    """For each run, the masks of all its subject's runs."""
    paths_by_subject = people.by_subject([source.files.mask for source in sources])
    masks = {}
    for label, paths in paths_by_subject.items():
        masks[label] = tuple(path for path in dict.fromkeys(paths) if path)
    return [masks[label] for label in people.labels]


def _check_confounds(runs: Sequence[DescribedRun]) -> None:
    """Warn of a confound that some runs lack, and refuse one that all lack."""
    first = runs[0].confounds
    for name in first.unmatched:
        is_pattern = any(wildcard in name for wildcard in _WILDCARDS)
        if not is_pattern and all(name in run.confounds.unmatched for run in runs):
            raise InputError(
                f"No confounds file has the column {name!r}. "
                f"The first has {listing(first.available, _MOST_COLUMNS_LISTED)}."
            )
    for number, run in enumerate(runs, 1):
        if run.confounds.unmatched:
            run.notes.append(f"Run {number} has no confound {listing(run.confounds.unmatched)}.")


def _condition_slips(runs: Sequence[DescribedRun]) -> list[str]:
    """Warnings of conditions whose names, over all runs, look like mistakes."""
    event_counts: Counter[str] = Counter()
    for run in runs:
        conditions = run.experiment.conditions
        event_counts += Counter({condition.name: len(condition.onsets) for condition in conditions})
    return condition_notes(event_counts)


def _notes_on_masks(masks: Sequence[tuple[str, ...]]) -> list[str]:
    """Warnings about the header and the values of each mask, once each."""
    notes: list[str] = []
    for path in dict.fromkeys(path for paths in masks for path in paths):
        notes += open_bold(path).notes
        notes += mask_notes(path, read_map(path)[0])
    return notes


def _check_missing_conditions(runs: Sequence[DescribedRun], options: TimingOptions) -> None:
    """Warn of a condition that a run lacks, and refuse a modulator that applies to none."""
    names = dict.fromkeys(condition.name for run in runs for condition in run.declared_conditions)
    for number, run in enumerate(runs, 1):
        present = {condition.name for condition in run.experiment.conditions}
        missing = [name for name in names if name not in present]
        if missing:
            run.notes.append(
                f"Run {number} has no events of {listing(missing)} within the scan (or a "
                "modulator does not vary), so it has no maps of the contrasts that need them."
            )
    for entry in options.modulators:
        # An entry is COLUMN or CONDITION:COLUMN, and its regressors are named CONDITION_x_COLUMN.
        endings: tuple[str, ...] = (f"_x_{entry}",)
        if ":" in entry:
            endings += (entry.replace(":", "_x_"),)
        if not any(name.endswith(endings) for name in names):
            raise InputError(
                f"--modulators {entry!r} applies to no condition. They are {listing(names)}."
            )


def _describe_usable(
    sources: Sequence[GivenRun],
    bolds: Sequence[Bold | None],
    options: OptionsInForce,
    *,
    may_skip: bool,
) -> dict[int, DescribedRun]:
    """Describe the runs that can be fitted, by their index.

    With `may_skip`, one that is too censored or too short is left out, and the first usable run
    gets the warning. Otherwise, or if none is usable, it is refused.
    """
    basis = options[BasisOptions]
    longest = max((bold.volumes for bold in bolds if bold), default=0)
    usable = {}
    failures = {}
    for index, (source, bold) in enumerate(zip(sources, bolds, strict=True)):
        is_short = bold is not None and bold.volumes < _SHORT_RUN * longest
        try:
            run = describe(source, bold, options, longest)
            if may_skip and (is_short or not run.experiment.kept.all()):
                # This raises if too few volumes are left for the design.
                build_design(run.experiment, basis.hrf, basis.fir_length)
            usable[index] = run
        except UnusableRun as error:
            failures[index] = error
        except TooFewVolumes as error:
            if not is_short:
                raise
            failures[index] = StoppedEarly(f"{error} Another run has {longest} volumes.")
    if failures and not (usable and may_skip):
        cause = next(iter(failures.values()))
        if isinstance(cause, StoppedEarly):
            raise StoppedEarly(f"{cause} So it was stopped early. Leave it out.")
        raise cause
    for index, cause in failures.items():
        name = f"run {index + 1}"
        if sources[index].bold:
            name = Path(sources[index].bold[0]).name
        first_usable = usable[min(usable)]
        first_usable.notes.append(
            f"{LEFT_OUT} {name}, which {cause.reason}, and went on with the other runs. {cause}"
        )
    return usable


def _ordinary_designs(
    runs: Sequence[DescribedRun], basis: BasisOptions, slips: Sequence[str]
) -> list[DesignMatrix]:
    """Each run's design, before any learning or optimising.

    A refusal also gives the `slips` in names, which may be its cause.
    """
    trs = [run.experiment.tr for run in runs]
    if basis.hrf == "fir" and np.ptp(trs) > _SAME_TR:
        raise InputError(
            "FIR bins are one TR wide, so runs with different TRs cannot be combined. "
            "Fit them apart."
        )
    try:
        return [build_design(run.experiment, basis.hrf, basis.fir_length) for run in runs]
    except InputError as error:
        raise InputError(" ".join([str(error), *slips]), error.code) from None


def _estimable_contrasts(
    contrasts: Sequence[Contrast], design: DesignMatrix, source: GivenRun
) -> Collection[str]:
    """The names of the contrasts that a run has. One that it cannot estimate is refused."""
    try:
        return resolve(contrasts, design)
    except InputError as error:
        name = source.bold[0] if source.bold else "The run"
        raise InputError(f"{name}: {error}") from None


def _placeholder_notes(
    contrasts: Sequence[Contrast], estimable: Collection[str], number: int
) -> list[str]:
    """A warning of the contrasts that the .feat folder of the run with this `number` lacks."""
    lacking = [contrast.name for contrast in contrasts if contrast.name not in estimable]
    if not lacking:
        return []
    return [
        f"The .feat folder of run {number} has only a placeholder for {listing(lacking)}. "
        "Leave it out of FLAME and OLS for that, where it would count as a degree of freedom."
    ]


def _checked_run(
    index: int,
    source: GivenRun,
    bold: Bold | None,
    masks: tuple[str, ...],
    run: DescribedRun,
    contrasts: Sequence[Contrast],
    options: OptionsInForce,
) -> Run:
    """The record of a run that has passed all checks, with a stamp of each image that it needs.

    A stamp lets a later step see that a file has changed.
    """
    atlas = options[DataOptions].atlas
    image_files: list[FilePath] = list(source.bold)
    if bold:
        image_files += bold.data_files
    if atlas:
        image_files += atlas_files(atlas)
    image_files += masks
    return Run(
        bold=source.bold,
        masks=masks,
        experiment=run.experiment,
        contrasts=tuple(contrasts),
        settings=Settings(options.only(*RUN_OPTIONS), [run.facts]),
        inputs=source.files,
        notes=tuple(run.notes),
        stamps=tuple(stamp(path) for path in image_files),
        atlas=atlas,
        index=index,
        displacement=run.confounds.displacement,
    )


def _prepare_sources(
    sources: Sequence[GivenRun],
    inputs: RunInputs,
    options: OptionsInForce,
    rework: Rework | None = None,
    people: People | None = None,
    *,
    strict: bool,
) -> list[Run]:
    """The checked runs of `sources` that share a space. Without `people`, they are one subject's.

    Warnings about the runs as a whole go to the first usable one.
    """
    masks = _masks_by_run(sources, people or People([""] * len(sources)))
    bolds = _open_runs(sources, masks, options)
    usable = _describe_usable(sources, bolds, options, may_skip=not rework)
    if rework:
        usable = {index: rework(run) for index, run in usable.items()}
    usable_sources = [sources[index] for index in usable]
    described = list(usable.values())
    shared_notes = described[0].notes

    _check_confounds(described)
    slips = _condition_slips(described)
    shared_notes += slips
    if bolds[min(usable)]:
        shared_notes += _notes_on_masks(masks)
    _check_missing_conditions(described, options[TimingOptions])
    designs = _ordinary_designs(described, options[BasisOptions], slips)
    contrasts = choose_contrasts(inputs, usable_sources, described, designs, strict=strict)
    events = [path for source in usable_sources for path in source.events]
    shared_notes += response_time_notes(events, every_row(contrasts), options[TimingOptions])

    to_estimate = contrasts if strict else []
    runs: list[Run] = []
    for (index, run), design in zip(usable.items(), designs, strict=True):
        source = sources[index]
        estimable = _estimable_contrasts(to_estimate, design, source)
        if "feat" in options[ExportOptions].export:
            run.notes.extend(_placeholder_notes(contrasts, estimable, number=len(runs) + 1))
        checked = _checked_run(index, source, bolds[index], masks[index], run, contrasts, options)
        runs.append(checked)
    return runs


def prepare_runs(
    inputs: RunInputs, options: OptionsInForce, rework: Rework | None = None, *, strict: bool = True
) -> list[Run]:
    """One subject's checked runs.

    Unless `strict`, contrasts are only to be judged, and may be inestimable. `rework` may change
    each run's experiment before its design is checked. Without it, a run that censoring or an early
    stop leaves unusable is left out with a warning, if another is left.
    """
    sources = gather(inputs, options[TimingOptions])
    return _prepare_sources(sources, inputs, options, rework, strict=strict)


def _usable_subjects(runs: dict[str, list[Run]], people: People) -> dict[str, list[Run]]:
    """The subjects who have a usable run. The first run gets the warnings about who is who."""
    subjects = {label: usable for label, usable in runs.items() if usable}
    first_runs = next(iter(subjects.values()))
    notes = (*people.notes, *first_runs[0].notes)
    first_runs[0] = replace(first_runs[0], notes=notes)
    return subjects


def prepare_together(
    inputs: RunInputs, options: OptionsInForce, labels: Sequence[str]
) -> tuple[dict[str, list[Run]], People]:
    """Each subject's usable runs, which all share one space. `labels` are the runs' subjects."""
    sources = gather(inputs, options[TimingOptions])
    people = People.of(sources, labels)
    runs = _prepare_sources(sources, inputs, options, people=people, strict=bool(inputs.contrasts))
    runs_by_subject: dict[str, list[Run]] = {label: [] for label in people.labels}
    for run in runs:
        label = people.labels[run.index]
        runs_by_subject[label].append(run)
    return _usable_subjects(runs_by_subject, people), people


def _all_conditions(subjects: Iterable[Sequence[GivenRun]], options: OptionsInForce) -> list[str]:
    """The names of the conditions that any subject's runs have."""
    names = []
    for sources in subjects:
        for run in _prepare_sources(sources, RunInputs(), options, strict=False):
            names += [condition.name for condition in run.experiment.conditions]
    return list(dict.fromkeys(names))


def prepare_subjects(
    inputs: RunInputs, options: OptionsInForce, labels: Sequence[str], *, strict: bool = True
) -> tuple[dict[str, list[Run]], People]:
    """Each subject's checked runs. Subjects need share neither a grid nor a TR."""
    all_sources = gather(inputs, options[TimingOptions])
    people = People.of(all_sources, labels)
    sources_by_subject = people.by_subject(all_sources)
    if inputs.contrasts:  # which may name a condition that only other subjects have
        conditions = _all_conditions(sources_by_subject.values(), options)
        inputs = replace(inputs, known_conditions=[*inputs.known_conditions, *conditions])
    runs_by_subject = {}
    for label, sources in sources_by_subject.items():
        runs_by_subject[label] = _prepare_sources(sources, inputs, options, strict=strict)
    return _usable_subjects(runs_by_subject, people), people


def write_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    """Store each run as `run-N.json` in the `folder`, and return the paths."""
    folder.mkdir(exist_ok=True)
    paths = []
    for number, run in enumerate(runs, 1):
        paths.append(write_record(folder / f"run-{number}.json", run))
    return paths
