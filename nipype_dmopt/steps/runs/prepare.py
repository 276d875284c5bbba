"""Check all the runs of an analysis against each other, before any long work starts."""

from collections import Counter
from collections.abc import Callable, Sequence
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
from ...io.files import stamp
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
from ...model.contrasts import resolve
from ...model.design import build_design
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


def _check_space(bold: Bold, mask: Array | None, options: OptionsInForce) -> None:
    """Refuse what this kind of data cannot be given."""
    data, path = options[DataOptions], bold.paths[0]
    sheets = parts_of(bold.space)[0]
    if data.surface and not sheets:
        raise InputError(f"{path} has no surface data. Leave out --surface.", ExitCode.USAGE)
    space = averaged(bold, data.atlas, mask).space if data.atlas else bold.space
    if data.smoothing_fwhm and isinstance(space, NamedRegions):
        raise InputError("Regions cannot be smoothed. Leave out --smoothing-fwhm.", ExitCode.USAGE)
    if isinstance(data.smoothing_fwhm, tuple) and not isinstance(space, Grid):
        message = f"{path} is surface data, which has no axes. Give --smoothing-fwhm one width."
        raise InputError(message, ExitCode.USAGE)
    if peak_atlas := options[ClusterOptions].peak_atlas:
        read_atlas(peak_atlas, space, path)
    if options[ExportOptions].export and not isinstance(space, Grid):
        raise InputError(f"--export is for volumes, and {path} gives regions or surface data.")
    if data.surface:
        meshes_for(sheets, data.surface)
    elif data.smoothing_fwhm and sheets:
        raise InputError(f"{path} is surface data, so smoothing needs its meshes. Pass --surface.")


def _open(
    sources: Sequence[GivenRun], masks: Sequence[tuple[str, ...]], options: OptionsInForce
) -> list[Bold | None]:
    bolds = [
        open_censored(source.bold, source.files.outliers) if source.bold else None
        for source in sources
    ]
    if first := bolds[0]:
        for bold in filter(None, bolds):
            require_same_space(first.space, first.paths[0], bold.space, bold.paths[0])
        _check_space(first, read_mask(masks[0], first), options)
        for paths in set(masks) - {masks[0]}:
            read_mask(paths, first)
    return bolds


def _masks(sources: Sequence[GivenRun], people: People) -> list[tuple[str, ...]]:
    """For each run, the masks of all its subject's runs."""
    subjects = people.by_subject([source.files.mask for source in sources])
    masks = {label: tuple(filter(None, dict.fromkeys(paths))) for label, paths in subjects.items()}
    return [masks[label] for label in people.labels]


def _check_confounds(runs: Sequence[DescribedRun]) -> None:
    """A confound that some runs lack is noted; one that all lack is a mistake."""
    for name in runs[0].confounds.unmatched:
        if not set(name) & set("*?[") and all(name in run.confounds.unmatched for run in runs):
            raise InputError(
                f"No confounds file has the column {name!r}. "
                f"The first has {listing(runs[0].confounds.available, 40)}."
            )
    for number, run in enumerate(runs, 1):
        if run.confounds.unmatched:
            run.notes.append(f"Run {number} has no confound {listing(run.confounds.unmatched)}.")


def _note_what_is_missing(runs: Sequence[DescribedRun], options: TimingOptions) -> None:
    named = dict.fromkeys(c.name for run in runs for c in run.named)
    for number, run in enumerate(runs, 1):
        present = {condition.name for condition in run.experiment.conditions}
        if missing := [name for name in named if name not in present]:
            run.notes.append(
                f"Run {number} has no events of {listing(missing)} within the scan (or a "
                "modulator does not vary), so it has no maps of the contrasts that need them."
            )
    for entry in options.modulators:
        wanted = entry.replace(":", "_x_") if ":" in entry else f"_x_{entry}"
        if not any(name.endswith((wanted, f"_x_{entry}")) for name in named):
            raise InputError(
                f"--modulators {entry!r} applies to no condition. They are {listing(named)}."
            )


def prepare_runs(
    inputs: RunInputs,
    options: OptionsInForce,
    rework: Callable[[DescribedRun], DescribedRun] | None = None,
    *,
    strict: bool = True,
) -> list[Run]:
    """Checked runs. Unless `strict`, contrasts are only to be judged, and may be inestimable.

    `rework` may change each run's experiment before its design is checked. Without it, a run that
    censoring or an early stop leaves unusable is left out with a warning, if another is left.
    """
    return _prepare(gather(inputs, options[TimingOptions]), inputs, options, rework, strict=strict)


def _by_subject(runs: dict[str, list[Run]], people: People) -> dict[str, list[Run]]:
    """Those who have a usable run. The first run gets the warnings about who is who."""
    subjects = {label: usable for label, usable in runs.items() if usable}
    first = next(iter(subjects.values()))
    first[0] = replace(first[0], notes=(*people.notes, *first[0].notes))
    return subjects


def prepare_together(
    inputs: RunInputs, options: OptionsInForce, labels: Sequence[str]
) -> tuple[dict[str, list[Run]], People]:
    """Each subject's usable runs, which all share one space. `labels` are the runs' subjects."""
    sources = gather(inputs, options[TimingOptions])
    people = People.of(sources, labels)
    subjects: dict[str, list[Run]] = {label: [] for label in people.labels}
    for run in _prepare(sources, inputs, options, strict=bool(inputs.contrasts), people=people):
        subjects[people.labels[run.index]].append(run)
    return _by_subject(subjects, people), people


def prepare_subjects(
    inputs: RunInputs, options: OptionsInForce, labels: Sequence[str], *, strict: bool = True
) -> tuple[dict[str, list[Run]], People]:
    """Each subject's checked runs. Subjects need share neither a grid nor a TR."""
    sources = gather(inputs, options[TimingOptions])
    people = People.of(sources, labels)
    subjects = people.by_subject(sources)
    if inputs.contrasts:
        every = (_prepare(own, RunInputs(), options, strict=False) for own in subjects.values())
        names = [c.name for runs in every for run in runs for c in run.experiment.conditions]
        inputs = replace(inputs, known_conditions=[*inputs.known_conditions, *dict.fromkeys(names)])
    runs = {label: _prepare(own, inputs, options, strict=strict) for label, own in subjects.items()}
    return _by_subject(runs, people), people


def _usable(
    sources: Sequence[GivenRun],
    bolds: Sequence[Bold | None],
    options: OptionsInForce,
    *,
    may_skip: bool,
) -> dict[int, DescribedRun]:
    """The runs of which enough is left, by index. The first gets the warnings."""
    usable, failures, basis = {}, {}, options[BasisOptions]
    longest = max((bold.volumes for bold in bolds if bold), default=0)
    for index, (source, bold) in enumerate(zip(sources, bolds, strict=True)):
        is_short = bold is not None and 2 * bold.volumes < longest
        try:
            run = describe(source, bold, options, longest)
            if may_skip and (is_short or not run.experiment.kept.all()):
                build_design(run.experiment, basis.hrf, basis.fir_length)
            usable[index] = run
        except UnusableRun as error:
            failures[index] = error
        except InputError as error:
            if not is_short or not isinstance(error, TooFewVolumes):
                raise
            failures[index] = StoppedEarly(f"{error} Another run has {longest} volumes.")
    if failures and not (usable and may_skip):
        cause = next(iter(failures.values()))
        if isinstance(cause, StoppedEarly):
            raise StoppedEarly(f"{cause} So it was stopped early. Leave it out.")
        raise cause
    for index, cause in failures.items():
        name = Path((*sources[index].bold, f"run {index + 1}")[0]).name
        next(iter(usable.values())).notes.append(
            f"{LEFT_OUT} {name}, which {cause.reason}, and went on with the other runs. {cause}"
        )
    return usable


def _prepare(
    sources: Sequence[GivenRun],
    inputs: RunInputs,
    options: OptionsInForce,
    rework: Callable[[DescribedRun], DescribedRun] | None = None,
    people: People | None = None,
    *,
    strict: bool,
) -> list[Run]:
    """Without `people`, all runs are one subject's."""
    masks = _masks(sources, people or People([""] * len(sources)))
    bolds, basis = _open(sources, masks, options), options[BasisOptions]
    usable = _usable(sources, bolds, options, may_skip=not rework)
    sources, bolds = [sources[index] for index in usable], [bolds[index] for index in usable]
    described = list(usable.values())
    described = list(map(rework, described)) if rework else described
    _check_confounds(described)
    counts = sum(
        (Counter({c.name: len(c.onsets) for c in run.experiment.conditions}) for run in described),
        Counter(),
    )
    slips = condition_notes(counts)
    described[0].notes.extend(slips)
    described[0].notes.extend(
        note
        for path in dict.fromkeys(path for paths in masks for path in paths)
        if bolds[0]
        for note in (*open_bold(path).notes, *mask_notes(path, read_map(path)[0]))
    )
    _note_what_is_missing(described, options[TimingOptions])
    if basis.hrf == "fir" and np.ptp([run.experiment.tr for run in described]) > 1e-3:
        raise InputError(
            "FIR bins are one TR wide, so runs with different TRs cannot be combined. "
            "Fit them apart."
        )
    try:
        designs = [build_design(run.experiment, basis.hrf, basis.fir_length) for run in described]
    except InputError as error:
        raise InputError(" ".join([str(error), *slips]), error.code) from None
    contrasts = choose_contrasts(inputs, sources, described, designs, strict=strict)
    rows = [row for each in contrasts for row in each.rows]
    events = [path for source in sources for path in source.files.events or ()]
    described[0].notes.extend(response_time_notes(events, rows, options[TimingOptions]))
    runs, atlas = list[Run](), options[DataOptions].atlas
    for index, source, run, design, bold in zip(
        usable, sources, described, designs, bolds, strict=True
    ):
        try:
            tested = resolve(contrasts if strict else (), design)
        except InputError as error:
            raise InputError(f"{(*source.bold, 'The run')[0]}: {error}") from None
        if "feat" in options[ExportOptions].export and (
            lacking := [c.name for c in contrasts if c.name not in tested]
        ):
            run.notes.append(
                f"The .feat folder of run {len(runs) + 1} has only a placeholder for "
                f"{listing(lacking)}. "
                "Leave it out of FLAME and OLS for that, where it would count as a "
                "degree of freedom."
            )
        data = [*(bold.data_files if bold else ()), *(atlas_files(atlas) if atlas else ())]
        checked = Run(
            bold=source.bold,
            masks=masks[index],
            experiment=run.experiment,
            contrasts=tuple(contrasts),
            settings=Settings(options.only(*RUN_OPTIONS), [run.facts]),
            inputs=source.files,
            notes=tuple(run.notes),
            stamps=tuple(map(stamp, [*source.bold, *data, *masks[index]])),
            atlas=atlas,
            index=index,
            displacement=run.confounds.displacement,
        )
        runs.append(checked)
    return runs


def write_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    folder.mkdir(exist_ok=True)
    return [write_record(folder / f"run-{number}.json", run) for number, run in enumerate(runs, 1)]
