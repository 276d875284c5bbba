"""First-level results with chosen maps and settings, written without fitting anything.

Maps are flat, in the order of a NIfTI file.
"""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.io.stored.provenance import RunFacts, RunFiles, Settings
from nipype_dmopt.io.stored.records import write_record
from nipype_dmopt.io.stored.results import Results
from nipype_dmopt.io.stored.summaries import ContrastResult, FirstLevelSummary
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions
from tests.helpers import AFFINE, read_json

GRID = Grid((4, 3, 2), AFFINE)
SIZE = GRID.size
DOF = 140.0
FACTS = RunFacts(1.7, 0.85, 128.0, 150, (), (), method="canonical")
PLACES = nib.affines.apply_affine(AFFINE, GRID.voxel_indices(np.arange(SIZE)).T)  # in mm


def entry(name, **fields):
    """A t contrast's record, unless the `fields` say otherwise."""
    usual = ContrastResult(
        name=name,
        rows=({name: 1.0},),
        kind="t",
        run_weights=None,
        label=name.title().replace(" ", ""),
        rank=1,
        dof=DOF,
        peak_z=0.0,
    )
    return replace(usual, **fields)


def write_map(stem, values, space=GRID):
    everywhere = MaskedSpace(space, np.arange(space.size))
    return everywhere.save(Path(stem).absolute(), values)


def write_fit(
    folder,
    effects=None,
    variances=None,
    *,
    prefix="",
    mask=True,
    space=GRID,
    entries=None,
    options=(),
    facts=({},),
    **summary_fields,
):
    """Write a summary, and its maps if there are `effects`, which are by the contrasts' names.

    `facts` has each run's departures from the usual ones.
    """
    folder = Path(folder).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if entries is None:
        entries = [entry(name) for name in effects or ["a"]]
    mask = np.broadcast_to(mask, space.size)
    if effects:
        write_map(folder / f"{prefix}mask", mask, space)
    for statistic, maps in (("effect", effects), ("variance", variances)):
        for name, values in (maps or {}).items():
            stem = f"{prefix}contrast-{entry(name).label}_stat-{statistic}_statmap"
            write_map(folder / stem, values * mask, space)
    runs = [replace(FACTS, **changes) for changes in facts]
    usual = FirstLevelSummary(
        settings=Settings(OptionsInForce(DataOptions(), *options), runs),
        inputs=RunFiles(bold=(f"{folder.name}/{prefix}bold.nii",)),
        voxels=int(mask.sum()),
        extension=space.extension,
        warnings=(),
        contrasts=entries,
    )
    path = folder / f"{prefix}summary.json"
    return Results(write_record(path, replace(usual, **summary_fields)))


def flat_map(stem):
    """A written volume, as locations, or as locations × maps."""
    values = nib.load(f"{stem}.nii.gz").get_fdata()
    return values.reshape(SIZE, *values.shape[3:], order="F")


def sidecar(stem):
    return read_json(f"{stem}.json")


def assert_fields(record, **expected):
    assert {name: record[name] for name in expected} == expected


def assert_notes(notes, *causes):
    """There is one warning for each cause, in this order."""
    assert len(notes) == len(causes), notes
    for note, cause in zip(notes, causes, strict=True):
        assert cause in note
