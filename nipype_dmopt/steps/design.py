"""Make a run's design: the ordinary one, or one optimised over a family of responses.

The price of an optimised design depends on the noise's autocorrelation, which is unknown until the
run is read. So designs are made for a range of noise, and the fit takes the one that suits the run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Table2D, spread_evenly
from ..glm.residualize import median_whitener
from ..io.documents import write_document
from ..io.files import stamp
from ..io.results import MODEL
from ..io.runs import Run, RunDesign, write_run_designs
from ..io.shapes import RunShapes, read_responses
from ..io.tables import write_table
from ..io.vest import write_design_con, write_design_mat
from ..methods.optimizer.infusion import optimize_infusion
from ..methods.optimizer.task import DELAYS, TaskOptimizer, z_kept_under
from ..model.contrasts import resolve
from ..model.design import Design, RunShape, build_design
from ..model.families import around, named_family
from ..model.hrf import canonical
from ..options.first_level import BasisOptions, FamilyOptions

AUTOCORRELATIONS = (
    0.3,
    0.0,
    0.1,
    0.2,
    0.42,
    0.55,
    0.7,
    0.85,
)  # the first is for a design used alone
_METHODS = {
    (False, False): "canonical",
    (True, False): "optimized",
    (False, True): "adaptive",
    (True, True): "hybrid",
}
OPTIMISTIC = (
    "The response shape was learned from the data that it is tested on, so these statistics are "
    "optimistic and their p-values are too small."
)
Variant = tuple[Design, dict[str, Any]]


@dataclass(frozen=True)
class DesignFiles:
    model_file: Path
    design_file: Path
    sidecar: Path
    design_mat: Path
    design_con: Path | None


def _family(shape: RunShape | None, options: FamilyOptions) -> RunShape:
    if shape:
        return shape.map(lambda response: around(response, options.hrf_spread))
    if options.hrf_table:
        return RunShape((read_responses(options.hrf_table),))
    return RunShape((named_family(options.hrf_family, options.hrf_spread),))


def _optimized(optimizer: TaskOptimizer, rho: float, options: FamilyOptions) -> Variant:
    found = optimizer.solve(rho, options)
    designs = {"optimized": found.design, "ordinary": optimizer.design}
    profiles = {name: optimizer.profile(design, rho, found.snr) for name, design in designs.items()}
    unit = profiles["ordinary"][1][len(DELAYS) // 2]
    return found.design, {
        "design_autocorrelation": rho,
        **{key: value for key, value in vars(found).items() if key != "design"},
        "robustness": {
            "delay": DELAYS,
            "gain": {name: gain for name, (gain, _) in profiles.items()},
            "variance": {name: variance / unit for name, (_, variance) in profiles.items()},
        },
    }


def _variants(run: Run, shape: RunShape | None, options: FamilyOptions | None) -> list[Variant]:
    basis, experiment = BasisOptions.of(run.settings), run.experiment
    ordinary = build_design(experiment, basis.hrf, basis.fir_length, shape)
    variants: list[Variant] = [(ordinary, {})]
    if options and basis.infusion and basis.infusion_delays:
        variants = [
            optimize_infusion(
                experiment, ordinary, *basis.infusion, basis.infusion_delays, options.snr or 1.0
            )
        ]
    elif options and experiment.conditions:
        optimizer = TaskOptimizer(
            experiment, ordinary, _family(shape, options), shape or RunShape((canonical(),))
        )
        given = options.design_autocorrelation
        if optimizer.usable:
            variants = [
                _optimized(optimizer, rho, options)
                for rho in (AUTOCORRELATIONS if given is None else [given])
            ]
    return [
        (d, about | {"added_columns": [n for n in d.names if n not in ordinary.names]})
        for d, about in variants
    ]


def _same_columns(designs: Sequence[Design]) -> list[Design]:
    """Parcels' designs share their columns, so one that needed fewer gets empty ones."""
    widest = max(designs, key=lambda design: len(design.names))
    columns = [dict(zip(design.names, design.matrix.T, strict=True)) for design in designs]
    empty = np.zeros(len(widest.kept))
    return [
        replace(widest, matrix=np.column_stack([own.get(n, empty) for n in widest.names]))
        for own in columns
    ]


def make_designs(
    run: Run, shapes: RunShapes | None = None, options: FamilyOptions | None = None
) -> list[RunDesign]:
    """The design under any learned `shapes`; with `options`, one optimised for each noise."""
    parts = shapes.parcels if shapes else {}
    every = [
        _variants(run, shape, options)
        for shape in (shapes.whole if shapes else None, *parts.values())
    ]
    made = []
    for variants in zip(*every, strict=True):
        design, *others = _same_columns([design for design, _ in variants])
        details = variants[0][1] | {
            "added_columns": max((about["added_columns"] for _, about in variants), key=len)
        }
        optimised = "snr" in details
        settings: dict[str, Any] = {"method": _METHODS[optimised, shapes is not None]}
        if not run.experiment.conditions and not optimised:
            settings["method"] = "given"
        if options and optimised:
            settings |= options.values() | {
                k: details[k] for k in ("snr", "design_autocorrelation") if k in details
            }
        if shapes:
            settings |= {**shapes.settings, "inference": shapes.inference}
            settings["learned_shape_used"] = bool(shapes.whole or any(parts.values()))
            details |= {
                "parcel_file": shapes.parcel_file,
                "parcel_stamp": shapes.parcel_file and stamp(shapes.parcel_file),
            }
        notes = (OPTIMISTIC,) if shapes and shapes.inference == "same-data" else ()
        made.append(
            RunDesign(
                design,
                details | {"settings": settings},
                dict(zip(parts, others, strict=True)),
                notes,
            )
        )
    return made


def suited_to(data: Table2D, made: Sequence[RunDesign], noise_model: str) -> RunDesign:
    """The design whose price under the run's typical noise is nearest to what was planned."""
    if len(made) == 1:
        return made[0]
    whiten = median_whitener(
        data[:, spread_evenly(data.shape[1], 1000)], made[0].design, noise_model
    )

    def surprise(each: RunDesign) -> float:
        design, planned = each.design, each.details["z_kept"]
        added = np.isin(design.names, each.details["added_columns"])
        real = z_kept_under(design, added, [design.names.index(name) for name in planned], whiten)
        # Where the price is the same for all, as in long blocks, the nearest correlation decides.
        distance = abs(each.details["design_autocorrelation"] - whiten.gain[0, 0])
        return float(abs(np.mean(real - list(planned.values()))) + 0.01 * distance)

    return min(made, key=surprise)


def write_designs(run: Run, made: Sequence[RunDesign], folder: Path) -> DesignFiles:
    """Write all the designs for our fit, and the first as other software reads it."""
    design, details = made[0].design.with_spikes(), made[0].details
    found = resolve([c for c in run.contrasts if c.kind == "t"], design)
    weights = np.vstack(list(found.values())) if found else np.empty((0, len(design.names)))
    about = {
        "columns": design.names,
        "contrast_names": list(found),
        "contrasts": weights,
        **details,
        "settings": run.settings | details["settings"],
        "inputs": run.inputs,
    }
    return DesignFiles(
        write_run_designs(folder / MODEL, made),
        write_table(folder / "design.tsv", dict(zip(design.names, design.matrix.T, strict=True))),
        write_document(folder / "design.json", "design", about),
        write_design_mat(folder / "design.mat", design.matrix),
        write_design_con(folder / "design.con", list(found), weights) if found else None,
    )
