"""Add noise regressors, learned from the data, to one subject's runs."""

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
from ...model.design import Experiment, build_design, unused_name
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from ...resources import Resources
from .voxels import kept_series, open_run, read_and_keep

_VOXELS = 6000  # its fifth, the pool, is a hundred times the most components
_LOCATIONS_A_COMPONENT = 8  # so the pool, at most half, has four for each
_MOST_REGIONS = 400  # so few locations are regions, or a small mask, whatever their file says
_UNSAFE = (
    "Noise regressors need many voxels that do not respond. In regions or a small mask they carry "
    "the task, shrink true effects, and invent opposite ones that a group test finds."
)
_SHORTEST_ALONE = 60  # degrees of freedom, for a lone run to be halved


def _dof(run: Run) -> int:
    return int(run.experiment.kept.sum()) - len(build_design(run.experiment).names)


def check_denoising(runs: Sequence[Run], options: DenoiseOptions) -> None:
    """Refuse what one subject's runs are too short for."""
    for run in runs if options.is_on else ():
        if options.denoise == "auto" and len(runs) == 1 and _dof(run) < _SHORTEST_ALONE:
            raise InputError(
                f"{run.bold[0]} is too short for --denoise auto, which holds out half of a lone "
                "run. Give more runs, or a number of components."
            )
        if options.denoise != "auto" and 2 * int(options.denoise or 0) > _dof(run):
            raise InputError(
                f"--denoise {options.denoise} would take over half of the {_dof(run)} degrees of "
                f"freedom of {run.bold[0]}. Ask for fewer."
            )


def _with_columns(run: Run, columns: Array, options: DenoiseOptions, z: Array | None) -> Run:
    own = run.experiment
    taken = [*(each.name for each in own.conditions), *own.regressors, *own.nuisance]
    added = {unused_name(f"denoise_{k}", taken): column for k, column in enumerate(columns.T, 1)}
    scores = None if z is None else z.round(3).tolist()
    settings = run.settings.adding(
        OptionsInForce(options), noise_columns=list(added), denoise_z=scores
    )
    return replace(
        run, experiment=replace(own, nuisance={**added, **own.nuisance}), settings=settings
    )


def add_noise_columns(
    runs: Sequence[Run],
    kept: Sequence[FilePath | Series],
    chosen: OptionsInForce,
    tasks: Sequence[Experiment] = (),
) -> list[Run]:
    """The runs with their noise columns. `tasks` may stand in for the runs' own experiments."""
    options, tasks = chosen[DenoiseOptions], tasks or [run.experiment for run in runs]
    every_series = list(map(kept_series, runs, kept))
    shared = common(series.masked_space.locations for series in every_series)
    places = shared[spread_evenly(len(shared), _VOXELS)]
    most = len(shared) // _LOCATIONS_A_COMPONENT
    automatic = options.denoise == "auto"
    count = (
        min(denoise.MOST_TRIED, most, min(map(_dof, runs)) // 8)
        if automatic
        else int(str(options.denoise))
    )
    if count > most:
        raise InputError(
            f"--denoise {count} needs {count * _LOCATIONS_A_COMPONENT} locations that all runs "
            f"share, and there are {len(shared)}. Ask for fewer."
        )
    if len(shared) <= _MOST_REGIONS or isinstance(open_run(runs[0]).space, NamedRegions):
        count, advice = (
            (0, "So none were chosen.") if automatic else (count, "Leave out --denoise.")
        )
        runs = [replace(run, notes=(*run.notes, f"{_UNSAFE} {advice}")) for run in runs]
    if not count:
        return [_with_columns(run, np.empty((0, 0)), options, None) for run in runs]
    samples = []
    for run, series, task in zip(runs, every_series, denoise.task_columns(tasks), strict=True):
        data = series.data[:, np.searchsorted(series.masked_space.locations, places)]
        samples.append(denoise.Sample.of(data, run.experiment, task, chosen[NoiseOptions]))
    pools = zip(samples, denoise.noise_pools(samples), strict=True)
    columns = [sample.components(pool, count) for sample, pool in pools]
    z = denoise.replicated_z(samples, columns) if automatic else None
    count = count if z is None else denoise.best_count(z)
    return [
        _with_columns(run, own[:, :count], options, z)
        for run, own in zip(runs, columns, strict=True)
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
    """Each run, with any noise columns asked for, and then the file that keeps its data.

    The data may have been `kept` already. With `keep` they always are, to be used twice.
    """
    is_wanted = options[DenoiseOptions].is_on and runs[0].settings.runs[0].noise_columns is None
    if is_wanted:
        check_denoising(runs, options[DenoiseOptions])
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        if not kept and (is_wanted or keep):
            kept = [
                read_and_keep(run, options[DataOptions], resources, Path(scratch, str(index)))[0]
                for index, run in enumerate(runs)
            ]
        if is_wanted:
            runs = add_noise_columns(runs, kept, options)
        yield list(zip_longest(runs, kept))
