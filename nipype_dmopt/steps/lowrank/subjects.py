"""Check the subjects of a comparison, and reduce each to its sufficient statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...io.documents import read_arrays, read_description, write_arrays
from ...io.files import FilePath
from ...io.images.bold import open_bold
from ...io.images.spaces import Grid
from ...io.stored.runs import Run
from ...methods.lowrank.graph import Graph
from ...methods.lowrank.permutation import check_enough
from ...methods.lowrank.statistics import Statistics, run_statistics
from ...model.contrasts import Contrast, blind_spots, check_labels, contrast_weights
from ...model.design import build_design
from ...model.splines import SplineBasis
from ...options.first_level import DataOptions
from ...options.lowrank import LowRankOptions, SplineOptions
from ..runs.prepare import prepare_runs
from ..runs.voxels import series_of


@dataclass(frozen=True)
class Study:
    """Each subject's runs, and all conditions with the compared pair first."""

    subjects: dict[str, list[Run]]
    names: list[str]


def spline_basis(options: SplineOptions) -> SplineBasis:
    start, stop = options.window
    if start > 0 or stop < 8:
        raise InputError(
            f"--window must span at least 0 to 8 s; it is {start:g} to {stop:g}.", ExitCode.USAGE
        )
    return SplineBasis.over(start, stop, options.knot_spacing)


def _estimable(runs: Sequence[Run], pair: Sequence[str]) -> tuple[Contrast, ...]:
    """The difference and each of the pair, as far as this subject's runs can estimate them."""
    first, second = pair
    wanted = [Contrast(f"{first} vs {second}", ({first: 1.0, second: -1.0},))]
    wanted += [Contrast(name, ({name: 1.0},)) for name in pair]
    designs, kept = [build_design(run.experiment) for run in runs], []
    for contrast in wanted:
        having = [(d, w) for d in designs if (w := contrast_weights(contrast, d)) is not None]
        if having and not any(blind_spots(d.matrix[d.kept], w).any() for d, w in having):
            kept.append(contrast)
    if not kept:
        raise InputError(
            f"{runs[0].bold[0]}: {first!r} and {second!r} are collinear, so they cannot be "
            "compared."
        )
    return tuple(kept)


def prepare_study(values: Mapping[str, Any]) -> Study:
    """`subjects` labels each run; without it, one run is one subject."""
    pair = list(values.get("conditions", ()))
    runs = prepare_runs({**values, "allow_inestimable": not values.get("contrasts")})
    labels = list(values.get("subjects") or (f"{i:02}" for i in range(1, len(runs) + 1)))
    if len(labels) != len(runs) or not runs[0].bold or len(set(pair)) != 2:
        raise InputError(
            f"Give two different conditions, and a subject for each of the {len(runs)} "
            "BOLD run(s).",
            ExitCode.USAGE,
        )
    if not isinstance(open_bold(runs[0].bold).space, Grid):
        raise InputError(f"{runs[0].bold[0]} is surface data, and the comparison needs volumes.")
    subjects = {
        label: [r for r, own in zip(runs, labels, strict=True) if own == label] for label in labels
    }
    check_labels(list(subjects), "subjects")
    for label, own in subjects.items():
        present = dict.fromkeys(c.name for run in own for c in run.experiment.conditions)
        if missing := [name for name in pair if name not in present]:
            raise InputError(
                f"Subject {label} ({own[0].bold[0]}) has no condition {listing(missing)}. "
                f"Its conditions are {listing(present)}."
            )
        if not values.get("contrasts"):
            contrasts = _estimable(own, pair)
            subjects[label] = [replace(run, contrasts=contrasts) for run in own]
    names = list(
        dict.fromkeys([*pair, *(c.name for run in runs for c in run.experiment.conditions)])
    )
    check_labels(names, "conditions")
    spline_basis(SplineOptions.of(values))
    if (options := LowRankOptions.of(values)).selection == "permutation":
        check_enough(len(subjects), options)
    return Study(subjects, names)


def subject_statistics(
    runs: Sequence[Run], names: Sequence[str], values: Mapping[str, Any], folder: Path
) -> Path:
    """Read each run once, and write the sum of their statistics on the voxels that they share."""
    data, splines = DataOptions.of(values), SplineOptions.of(values)
    total, locations, mean, notes = None, np.empty(0, int), np.empty(0), []
    for run in runs:
        with series_of(run, values, folder) as series:
            own, space = series.region.locations, series.region.space
            graph = (
                Graph.of(space.shape, own)
                if values.get("neighbours") and isinstance(space, Grid)
                else None
            )
            found = run_statistics(
                run.experiment,
                names,
                spline_basis(splines),
                series.data,
                splines.whitening != "none",
                graph,
            )
            notes += [*run.notes, *series.notes]
        if total is None:
            total, locations, mean = found, own, series.mean
        else:
            locations, old, new = np.intersect1d(locations, own, True, True)
            total, mean = total.at(old) + found.at(new), mean[old]
        del series
    about = {
        "names": names,
        "bold": runs[0].bold,
        "duration": np.median(
            np.concatenate(
                [c.durations for r in runs for c in r.experiment.conditions if c.name in names[:2]]
            )
        ),
        "settings": runs[0].settings | data.values() | splines.values(),
        "inputs": [run.inputs for run in runs],
        "notes": notes,
    }
    return write_arrays(
        folder / "statistics.npz",
        "statistics",
        about,
        locations=locations,
        mean=mean,
        **vars(total),
    )


def read_statistics(path: FilePath, locations: Array) -> Statistics:
    read_description(path, "statistics")
    own, gram, cross, squares, dof, neighbours = read_arrays(
        path, "locations", "gram", "cross", "squares", "dof", "neighbours"
    )
    return Statistics(gram, cross, squares, int(dof), neighbours).at(
        np.searchsorted(own, locations)
    )
