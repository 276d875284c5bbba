"""Add noise regressors, learned from the data, to one subject's runs.

They are principal components of a *pool* of voxels that do not respond, as in GLMdenoise (Kay et
al. 2013). With `auto`, their number is chosen by the z that it gives in held-out data. The
statistics are in glm/denoise.py.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...arrays import Array, common, spread_evenly
from ...errors import InputError
from ...glm import denoise
from ...io.files import FilePath
from ...io.images.series import Series
from ...io.images.spaces import NamedRegions
from ...io.stored.runs import Run
from ...model.design import build_design, unused_name
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from ...resources import Resources
from .voxels import kept_series, open_run, read_and_keep

_SAMPLED_LOCATIONS = 6000  # the pool, a fifth of them, is 100 times the most components
_LOCATIONS_PER_COMPONENT = 8  # so the pool, at most half, has four for each
_DOF_PER_COMPONENT = 8  # the least that `auto` allows; a round choice that spares short runs
_MOST_REGIONS = 400  # so few locations are regions, or a small mask, whatever their file says
_FEWEST_DOF_TO_HALVE = 60  # of a lone run, whose halves `auto` compares; a round choice
_Z_DECIMALS = 3  # of the held-out scores, which are only reported
_UNSAFE = (
    "Noise regressors need many voxels that do not respond. In regions or a small mask they carry "
    "the task, shrink true effects, and invent opposite ones that a group test finds."
)


def _residual_dof(run: Run) -> int:
    """The uncensored volumes less the columns of the design under the canonical HRF."""
    design = build_design(run.experiment)
    return int(run.experiment.kept.sum()) - len(design.names)


def check_denoising(runs: Sequence[Run], options: DenoiseOptions) -> None:
    """Refuse noise regressors that one subject's runs are too short for."""
    if not options.is_on:
        return
    for run in runs:
        if options.denoise == "auto":
            if len(runs) == 1 and _residual_dof(run) < _FEWEST_DOF_TO_HALVE:
                raise InputError(
                    f"{run.bold[0]} is too short for --denoise auto, which holds out half of a "
                    "lone run. Give more runs, or a number of components."
                )
        elif 2 * int(options.denoise or 0) > _residual_dof(run):
            raise InputError(
                f"--denoise {options.denoise} would take over half of the {_residual_dof(run)} "
                f"degrees of freedom of {run.bold[0]}. Ask for fewer."
            )


def _with_components(
    run: Run, components: Array, options: DenoiseOptions, held_out_z: Array | None
) -> Run:
    """The run with `components` (volumes × count) as its first nuisance columns.

    Its settings record their names, and any `held_out_z` by which their number was chosen.
    """
    experiment = run.experiment
    taken_names = [condition.name for condition in experiment.conditions]
    taken_names += [*experiment.regressors, *experiment.nuisance]
    columns = {}
    for number, component in enumerate(components.T, 1):
        columns[unused_name(f"denoise_{number}", taken_names)] = component

    scores = None
    if held_out_z is not None:
        scores = held_out_z.round(_Z_DECIMALS).tolist()
    settings = run.settings.adding(
        OptionsInForce(options), noise_columns=list(columns), denoise_z=scores
    )
    experiment = replace(experiment, nuisance={**columns, **experiment.nuisance})
    return replace(run, experiment=experiment, settings=settings)


def _component_count(runs: Sequence[Run], options: DenoiseOptions, n_locations: int) -> int:
    """The number of components that was asked for, or the most that `auto` is to try."""
    most = n_locations // _LOCATIONS_PER_COMPONENT
    if options.denoise == "auto":
        least_dof = min(_residual_dof(run) for run in runs)
        return min(denoise.MOST_TRIED, most, least_dof // _DOF_PER_COMPONENT)
    count = int(str(options.denoise))
    if count > most:
        raise InputError(
            f"--denoise {count} needs {count * _LOCATIONS_PER_COMPONENT} locations that all runs "
            f"share, and there are {n_locations}. Ask for fewer."
        )
    return count


def _samples(
    runs: Sequence[Run],
    series_by_run: Sequence[Series],
    locations: Array,
    noise_options: NoiseOptions,
) -> list[denoise.Sample]:
    """Each run's data at the same `locations`, with its task's columns."""
    samples = []
    task_columns = denoise.task_columns([run.experiment for run in runs])
    for run, series, task in zip(runs, series_by_run, task_columns, strict=True):
        places = np.searchsorted(series.masked_space.locations, locations)
        data = series.data[:, places]
        samples.append(denoise.Sample.of(data, run.experiment, task, noise_options))
    return samples


def add_noise_columns(
    runs: Sequence[Run], kept: Sequence[FilePath | Series], options: OptionsInForce
) -> list[Run]:
    """The runs with their noise columns.

    `kept` has each run's data. The method is under "Noise regressors" in docs/methods.md.
    """
    denoise_options = options[DenoiseOptions]
    is_automatic = denoise_options.denoise == "auto"
    series_by_run = list(map(kept_series, runs, kept))
    shared = common(series.masked_space.locations for series in series_by_run)
    count = _component_count(runs, denoise_options, len(shared))
    if len(shared) <= _MOST_REGIONS or isinstance(open_run(runs[0]).space, NamedRegions):
        if is_automatic:
            count = 0
            note = f"{_UNSAFE} So none were chosen."
        else:
            note = f"{_UNSAFE} Leave out --denoise."
        runs = [replace(run, notes=(*run.notes, note)) for run in runs]
    if not count:
        no_components = np.empty((0, 0))
        return [_with_components(run, no_components, denoise_options, None) for run in runs]

    sampled = shared[spread_evenly(len(shared), _SAMPLED_LOCATIONS)]
    samples = _samples(runs, series_by_run, sampled, options[NoiseOptions])
    pools = denoise.noise_pools(samples)
    components_by_run = [
        sample.components(pool, count) for sample, pool in zip(samples, pools, strict=True)
    ]
    held_out_z = None
    if is_automatic:
        held_out_z = denoise.replicated_z(samples, components_by_run)
        count = denoise.best_count(held_out_z)
    return [
        _with_components(run, components[:, :count], denoise_options, held_out_z)
        for run, components in zip(runs, components_by_run, strict=True)
    ]


@contextmanager
def denoised(
    runs: Sequence[Run],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    *,
    keep: bool = False,
    kept: Sequence[FilePath] = (),
) -> Iterator[list[tuple[Run, FilePath | None]]]:
    """Yield a list of the runs, with any noise columns, each beside the file that stores its data.

    `kept` has those files if the data were stored already. Otherwise the data are stored only if
    columns are to be learned, or with `keep`; if not, the file is None.
    """
    denoise_options = options[DenoiseOptions]
    # An earlier step may have added the columns.
    needs_columns = denoise_options.is_on and runs[0].settings.runs[0].noise_columns is None
    if needs_columns:
        check_denoising(runs, denoise_options)
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        series_files = list(kept)
        if not series_files and (needs_columns or keep):
            for index, run in enumerate(runs):
                run_folder = Path(scratch, str(index))
                series_file, _ = read_and_keep(run, options[DataOptions], resources, run_folder)
                series_files.append(series_file)
        if needs_columns:
            runs = add_noise_columns(runs, series_files, options)
        yield list(zip_longest(runs, series_files))
