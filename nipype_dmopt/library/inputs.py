"""What `FirstLevelModel.fit` is given, as the inputs of runs.

The steps take paths. So a table or an image in memory becomes an `InMemory`: a string that names it
in messages, and carries its content. That is "a name that stands for" it. `parameters` are the
model's, under nilearn's names, and `options` are those of `dmopt fit`. Times are in seconds.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted
from ..io.held import InMemory
from ..io.images.bold import Bold, open_bold
from ..io.images.clock import read_clock
from ..io.images.in_memory import ArrayImage
from ..io.tables.table import read_table
from ..model.design import USUAL_TR
from ..options.first_level import TimingOptions
from ..steps.runs.gather import RunInputs
from ..steps.runs.nuisance import DEFAULT_HIGH_PASS
from .arguments import Translation
from .images import as_image, is_a_path

_CHOOSING_CONFOUNDS = ("confound_columns", "confound_strategy")
_FOR_NILEARNS_DESIGN = ("hrf_model", "drift_model", "drift_order", "fir_delays", "min_onset")
_DEFAULT_MIN_ONSET = -24  # seconds, as in nilearn; unless it is changed, we drop no event


def as_table(value: Any, name: str) -> str | None:
    """A table's path, or a name that stands for one."""
    if value is None:
        return None
    if is_a_path(value):
        return value and os.path.abspath(value)  # an empty path stays empty
    if not isinstance(value, pd.DataFrame):
        raise InputError(f"<{name}> must be a DataFrame or a path; it is a {type(value).__name__}.")
    text = value.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n")
    return InMemory(name, text)


def runs_in(run_imgs: Any) -> list[Any]:
    """The runs in the argument `run_imgs`. A list of 3D images is one run."""
    if not isinstance(run_imgs, list | tuple):
        return [run_imgs]
    runs = list(run_imgs)
    if not runs:
        raise InputError("run_imgs is empty. Give at least one run.")
    first = runs[0]
    is_a_volume = isinstance(first, nib.spatialimages.SpatialImage) and len(first.shape) == 3
    if is_a_volume and len(runs) > 1:
        return [runs]
    return runs


def _lists_runs(argument: Any) -> bool:
    """Whether an argument is a list with an entry for each run, and not one run's numbers."""
    if not isinstance(argument, list | tuple):
        return False
    if not argument:
        return True
    return is_a_path(argument[0]) or not np.isscalar(argument[0])


def _entry_of_each_run(argument: Any, n_runs: int, name: str) -> list[Any]:
    """An argument of `fit` as a list with one entry a run, which is None if it was not given."""
    if argument is None:
        return [None] * n_runs
    entries = [argument]
    if _lists_runs(argument):
        entries = list(argument)
    if len(entries) != n_runs:
        raise InputError(
            f"There is {counted(n_runs, 'run')} in run_imgs, and {len(entries)} in {name}. Give "
            "one for each run, in the same order."
        )
    return entries


def _confound_name(column: Any) -> str:
    """A column's name, or the one that nilearn gives to a column that has only a number."""
    if isinstance(column, str):
        return column
    return f"confound_{column}"


def _confounds_frame(confounds: Any) -> pd.DataFrame:
    """Confounds as a DataFrame with named columns, from a path, a DataFrame or an array."""
    if is_a_path(confounds):
        table = read_table(confounds)
        return pd.DataFrame({name: table.numbers(name) for name in table.names if name})
    if isinstance(confounds, pd.DataFrame):
        return confounds.rename(columns=_confound_name)
    values = np.asarray(confounds, float)
    return pd.DataFrame(values.reshape(len(values), -1)).add_prefix("confound_")


def _censored_volumes(sample_mask: Any, n_volumes: int, name: str) -> InMemory:
    """A name that stands for a file of the numbers of the volumes that a sample mask leaves out."""
    volumes = np.arange(n_volumes)
    kept = volumes
    if sample_mask is not None:
        kept = np.asarray(sample_mask)
    if kept.dtype == bool and kept.shape == (n_volumes,):
        kept = np.flatnonzero(kept)
    if kept.ndim != 1 or kept.dtype == bool or not np.isin(kept, volumes).all():
        raise InputError(
            f"<{name}> must list the volumes to keep, from 0 to {n_volumes - 1}, or have a truth "
            "value for each."
        )
    censored = np.setdiff1d(volumes, kept)
    return InMemory(name, "\n".join(map(str, censored)))


def _mask_files(mask_img: Any, bold: Bold) -> list[str]:
    """The argument `mask_img` as a list of one path or none.

    False stands for every location. A masker gives its mask.
    """
    if hasattr(mask_img, "mask_img"):
        mask_img = getattr(mask_img, "mask_img_", mask_img.mask_img)
    if mask_img is None:
        return []
    space = bold.space
    if mask_img is False:
        shape = getattr(space, "shape", (space.size,))
        values = np.ones((*shape, 1))
        return [InMemory("every location", ArrayImage(values, space))]
    if isinstance(mask_img, np.ndarray) and mask_img.shape == (space.size,):
        values = mask_img[:, None].astype(float)
        return [InMemory("mask_img", ArrayImage(values, space))]
    return [as_image(mask_img, "mask_img", is_a_map=True)]


@dataclass(frozen=True)
class _RunTables:
    """One run's tables. Each is a path, a table in memory, or None."""

    events: Any
    confounds: Any
    design: Any


def _check_orientation(bold: Bold, tables: _RunTables) -> None:
    """Refuse data that look transposed. An array says nothing of which axis is time; tables do."""
    n_locations = bold.space.size
    table_lengths = []
    for table in (tables.confounds, tables.design):
        if table is not None and not is_a_path(table):
            table_lengths.append(len(table))
    if n_locations != bold.volumes and n_locations in table_lengths:
        raise InputError(
            f"{bold.paths[0]} has {bold.volumes} volumes of {n_locations} locations, and its table "
            f"has {n_locations} rows, so it looks transposed. Give it as volumes × locations."
        )


def _events_frame(events: Any) -> Any:
    """Events that are given by a path, as the DataFrame that nilearn would make of them."""
    if is_a_path(events):
        return pd.read_csv(events, sep=None, engine="python")
    return events


def _nilearns_design(
    tables: _RunTables, frame_times: Array, parameters: Mapping[str, Any]
) -> pd.DataFrame:
    """The design that nilearn makes of a run's events and confounds, with our default high-pass."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    settings = {name: parameters[name] for name in _FOR_NILEARNS_DESIGN}
    settings["high_pass"] = parameters["high_pass"]
    if settings["high_pass"] is None:
        settings["high_pass"] = 1 / DEFAULT_HIGH_PASS
    events = _events_frame(tables.events)
    confounds = None
    if tables.confounds is not None:
        confounds = _confounds_frame(tables.confounds)
    return make_first_level_design_matrix(frame_times, events, add_regs=confounds, **settings)


def _with_polynomial_drift(confounds: Any, n_volumes: int, order: int) -> pd.DataFrame:
    """Any `confounds`, and then the Legendre polynomials of the degrees from 1 to `order`."""
    positions = np.linspace(-1, 1, n_volumes)
    polynomials = np.polynomial.legendre.legvander(positions, order)[:, 1:]
    names = [f"drift_{degree}" for degree in range(1, order + 1)]
    drift = pd.DataFrame(polynomials, columns=names)
    if confounds is None:
        return drift
    frame = _confounds_frame(confounds).reset_index(drop=True)
    return pd.concat([frame, drift], axis=1)


def _tr_for_a_design(design: Any) -> float:
    """A TR for a ready design, which needs one only for the noise model.

    nilearn's designs have the times as their index.
    """
    if isinstance(design, pd.DataFrame) and design.index.dtype.kind == "f" and len(design) > 1:
        return float(design.index[1] - design.index[0])
    return USUAL_TR


def _tables_to_fit(
    tables: _RunTables, frame_times: Array, parameters: Mapping[str, Any], translation: Translation
) -> _RunTables:
    """A run's design alone; or else its events and confounds, as the `parameters` change them."""
    design = tables.design
    if design is None and translation.is_nilearns_design:
        design = _nilearns_design(tables, frame_times, parameters)
    if design is not None:
        return _RunTables(events=None, confounds=None, design=design)

    confounds = tables.confounds
    order = translation.polynomial_order
    if order:
        confounds = _with_polynomial_drift(confounds, len(frame_times), order)
    events = tables.events
    min_onset = parameters["min_onset"]
    if events is not None and min_onset != _DEFAULT_MIN_ONSET:
        events = _events_frame(events)
        if not isinstance(events, pd.DataFrame) or "onset" not in events:
            raise InputError("min_onset needs each run's events as a table with a column 'onset'.")
        events = events[events["onset"] >= frame_times[0] + min_onset]
    if confounds is not None and not is_a_path(confounds):
        confounds = _confounds_frame(confounds)
    return _RunTables(events, confounds, design=None)


def _chooses_confounds(translation: Translation) -> bool:
    """Whether the model's own arguments say which columns of the confounds count."""
    return any(name in translation.options for name in _CHOOSING_CONFOUNDS)


def _check_confounds_alike(confounds_by_run: Sequence[Any], translation: Translation) -> None:
    """Refuse files beside tables in memory, since one choice of columns serves all runs."""
    if _chooses_confounds(translation) or translation.is_nilearns_design:
        return
    are_paths = {is_a_path(confounds) for confounds in confounds_by_run if confounds is not None}
    if len(are_paths) > 1:
        raise InputError(
            "Some runs' confounds are files, and others' are in memory, where all columns count. "
            "Give all in one way, or choose columns by confound_columns or confound_strategy."
        )


def _table_files(
    bold: Bold,
    tables: _RunTables,
    number: int,
    parameters: Mapping[str, Any],
    translation: Translation,
    options: dict[str, Any],
) -> dict[str, str | None]:
    """The tables of the run with this `number`, by the name of their list in `RunInputs`.

    What they imply for the TR and for the choice of confounds is added to the `options`.
    """
    if tables.design is None and tables.events is None and parameters["infusion"] is None:
        raise InputError("Give events, or design_matrices.")
    if tables.design is not None and not bold.time.step:
        options.setdefault("tr", _tr_for_a_design(tables.design))
    clock = read_clock(bold, TimingOptions.of(options))
    frame_times = clock.start + clock.tr * np.arange(bold.volumes)
    _check_orientation(bold, tables)
    are_confounds_chosen = _chooses_confounds(translation)
    if translation.polynomial_order and (are_confounds_chosen or is_a_path(tables.confounds)):
        raise InputError(
            "A polynomial drift is added to the confounds, so all of their columns would count. "
            "Give a DataFrame of those that you want, or use drift_model='cosine'."
        )
    tables = _tables_to_fit(tables, frame_times, parameters, translation)
    if isinstance(tables.confounds, pd.DataFrame) and not are_confounds_chosen:
        options["confound_columns"] = "*"  # as in nilearn, a table in memory counts whole
    return {
        "events_files": as_table(tables.events, f"events {number}"),
        "confounds_files": as_table(tables.confounds, f"confounds {number}"),
        "design_files": as_table(tables.design, f"design {number}"),
    }


def run_inputs(
    runs: Sequence[Any],
    arguments: Mapping[str, Any],
    parameters: Mapping[str, Any],
    translation: Translation,
) -> tuple[RunInputs, dict[str, Any]]:
    """The inputs of the `runs`, and the options that go with them.

    `arguments` has `fit`'s "events", "confounds", "sample_masks" and "design_matrices".
    """
    options = dict(translation.options)
    entries = {}
    for name, argument in arguments.items():
        entries[name] = _entry_of_each_run(argument, len(runs), name)
    _check_confounds_alike(entries["confounds"], translation)
    images = []
    files: dict[str, list[Any]] = defaultdict(list)
    for index, run in enumerate(runs):
        number = index + 1
        image = as_image(run, f"run {number}")
        images.append(image)
        bold = open_bold(image)
        tables = _RunTables(
            events=entries["events"][index],
            confounds=entries["confounds"][index],
            design=entries["design_matrices"][index],
        )
        run_files = _table_files(bold, tables, number, parameters, translation, options)
        for name, path in run_files.items():
            files[name].append(path)
        if arguments["sample_masks"] is not None:
            sample_mask = entries["sample_masks"][index]
            censored = _censored_volumes(sample_mask, bold.volumes, f"sample mask {number}")
            files["outlier_files"].append(censored)
    if any(files["design_files"]):  # which have their own drift
        options.pop("high_pass", None)
    lists = {name: paths for name, paths in files.items() if any(paths)}
    lists["bold_files"] = images
    lists["mask_files"] = _mask_files(parameters["mask_img"], open_bold(images[0]))
    return RunInputs.of(lists), options
