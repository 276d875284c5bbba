"""What `FirstLevelModel.fit` is given, as the inputs of runs."""

import os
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
from .arguments import Translation
from .images import as_image, is_a_path

_CHOOSING_CONFOUNDS = ("confound_columns", "confound_strategy")


def as_table(value: Any, name: str) -> str | None:
    """A path, or a name that stands for one."""
    if value is None or is_a_path(value):
        return value and os.path.abspath(value)
    if not isinstance(value, pd.DataFrame):
        raise InputError(f"<{name}> must be a DataFrame or a path; it is a {type(value).__name__}.")
    return InMemory(name, value.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n"))


def runs_in(given: Any) -> list[Any]:
    """A list of 3D images is one run."""
    runs = list(given) if isinstance(given, list | tuple) else [given]
    if not runs:
        raise InputError("run_imgs is empty. Give at least one run.")
    first = runs[0]
    is_a_volume = isinstance(first, nib.spatialimages.SpatialImage) and len(first.shape) == 3
    return [runs] if is_a_volume and len(runs) > 1 else runs


def _one_a_run(given: Any, runs: int, name: str) -> list[Any]:
    if given is None:
        return [None] * runs
    is_one = not isinstance(given, list | tuple) or (
        len(given) and np.isscalar(given[0]) and not is_a_path(given[0])
    )
    values = [given] if is_one else list(given)
    if len(values) != runs:
        raise InputError(
            f"There is {counted(runs, 'run')} in run_imgs, and {len(values)} in {name}. Give one "
            "for each run, in the same order."
        )
    return values


def _frame(table: Any) -> pd.DataFrame:
    """Columns without names get nilearn's."""
    if is_a_path(table):
        read = read_table(table)
        return pd.DataFrame({name: read.numbers(name) for name in read.names if name})
    if isinstance(table, pd.DataFrame):
        return table.rename(
            columns=lambda name: name if isinstance(name, str) else f"confound_{name}"
        )
    values = np.asarray(table, float)
    return pd.DataFrame(values.reshape(len(values), -1)).add_prefix("confound_")


def _censored(kept: Any, volumes: int, name: str) -> InMemory:
    """The numbers of the volumes that a sample mask leaves out."""
    kept = np.arange(volumes) if kept is None else np.asarray(kept)
    if kept.dtype == bool and kept.shape == (volumes,):
        kept = np.flatnonzero(kept)
    if kept.ndim != 1 or kept.dtype == bool or not np.isin(kept, np.arange(volumes)).all():
        raise InputError(
            f"<{name}> must list the volumes to keep, from 0 to {volumes - 1}, or have a truth "
            "value for each."
        )
    return InMemory(name, "\n".join(map(str, np.setdiff1d(np.arange(volumes), kept))))


def _mask(mask_img: Any, run: Bold) -> list[str]:
    """False stands for every location. A masker gives its mask."""
    if hasattr(mask_img, "mask_img"):
        mask_img = getattr(mask_img, "mask_img_", mask_img.mask_img)
    if mask_img is None:
        return []
    if mask_img is False:
        shape = getattr(run.space, "shape", (run.space.size,))
        return [InMemory("every location", ArrayImage(np.ones((*shape, 1)), run.space))]
    if isinstance(mask_img, np.ndarray) and mask_img.shape == (run.space.size,):
        return [InMemory("mask_img", ArrayImage(mask_img[:, None].astype(float), run.space))]
    return [as_image(mask_img, "mask_img", is_a_map=True)]


@dataclass(frozen=True)
class _Run:
    """One run's tables, as they were given."""

    bold: Bold
    events: Any
    confounds: Any
    design: Any

    def check_orientation(self, times: Array) -> None:
        """An array says nothing of which axis is time, but its tables do."""
        locations, (name, *_) = self.bold.space.size, self.bold.paths
        lengths = [
            len(t) for t in (self.confounds, self.design) if t is not None and not is_a_path(t)
        ]
        if locations != len(times) and locations in lengths:
            raise InputError(
                f"{name} has {len(times)} volumes of {locations} locations, and its table has "
                f"{locations} rows, so it looks transposed. Give it as volumes × locations."
            )


def _nilearns_design(run: _Run, times: Array, given: Mapping[str, Any]) -> pd.DataFrame:
    from nilearn.glm.first_level import make_first_level_design_matrix

    names = ("hrf_model", "drift_model", "drift_order", "fir_delays", "min_onset")
    settings = {name: given[name] for name in names}
    settings["high_pass"] = 1 / 128 if given["high_pass"] is None else given["high_pass"]
    events = (
        pd.read_csv(run.events, sep=None, engine="python") if is_a_path(run.events) else run.events
    )
    confounds = None if run.confounds is None else _frame(run.confounds)
    return make_first_level_design_matrix(times, events, add_regs=confounds, **settings)


def _with_polynomial(confounds: Any, volumes: int, order: int) -> pd.DataFrame:
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, volumes), order)[:, 1:]
    drift = pd.DataFrame(powers, columns=[f"drift_{k}" for k in range(1, order + 1)])
    if confounds is None:
        return drift
    return pd.concat([_frame(confounds).reset_index(drop=True), drift], axis=1)


def _tr_for_a_design(design: Any) -> float:
    """A ready design needs no TR but for the noise model. nilearn's has the times as its index."""
    if isinstance(design, pd.DataFrame) and design.index.dtype.kind == "f" and len(design) > 1:
        return float(design.index[1] - design.index[0])
    return USUAL_TR


def run_inputs(
    runs: Sequence[Any],
    tables: Mapping[str, Any],
    given: Mapping[str, Any],
    translation: Translation,
) -> tuple[RunInputs, dict[str, Any]]:
    """The inputs, and the options that go with them. `tables` are the other arguments of `fit`."""
    options, images = dict(translation.options), []
    lists = {name: _one_a_run(value, len(runs), name) for name, value in tables.items()}
    files: dict[str, list[Any]] = {"events": [], "confounds": [], "design": [], "outlier": []}
    for index, source in enumerate(runs):
        images.append(as_image(source, f"run {index + 1}"))
        design = lists["design_matrices"][index]
        run = _Run(open_bold(images[-1]), lists["events"][index], lists["confounds"][index], design)
        if design is None and run.events is None and given["infusion"] is None:
            raise InputError("Give events, or design_matrices.")
        if design is not None and not run.bold.time.step:
            options.setdefault("tr", _tr_for_a_design(design))
        clock = read_clock(run.bold, TimingOptions.of(options))
        times = clock.start + clock.tr * np.arange(run.bold.volumes)
        run.check_orientation(times)
        events, confounds = run.events, run.confounds
        if design is None and translation.is_nilearns_design:
            design = _nilearns_design(run, times, given)
        if design is not None:
            events = confounds = None
        elif translation.polynomial:
            confounds = _with_polynomial(confounds, len(times), translation.polynomial)
        if isinstance(events, pd.DataFrame) and "onset" in events and given["min_onset"] != -24:
            events = events[events["onset"] >= times[0] + given["min_onset"]]
        if confounds is not None and not is_a_path(confounds):
            confounds = _frame(confounds)
            if not any(name in options for name in _CHOOSING_CONFOUNDS):
                options["confound_columns"] = "*"  # as in nilearn, a table in memory counts whole
        for kind, table in (("events", events), ("confounds", confounds), ("design", design)):
            files[kind].append(as_table(table, f"{kind} {index + 1}"))
        if tables["sample_masks"] is not None:
            kept = lists["sample_masks"][index]
            files["outlier"].append(_censored(kept, len(times), f"sample mask {index + 1}"))
    if any(files["design"]):
        options.pop("high_pass", None)
    lists = {f"{kind}_files": paths for kind, paths in files.items() if any(paths)}
    masks = _mask(given["mask_img"], open_bold(images[0]))
    return RunInputs.of(lists | {"bold_files": images, "mask_files": masks}), options
