"""Write simulated runs as the files that a user would have."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..io.images.spaces import Grid, save_image
from ..io.tables.table import write_records
from ..model.events import Condition
from ..simulate import demo
from ..simulate.studies import SimulatedRun

_VOXEL = 3.0  # mm
_DERIVED = "derivatives/preproc"


def write_image(path: Path, values: Array, tr: float = 0.0, voxel: float = _VOXEL) -> Path:
    """A 3D or 4D array, centred on the origin."""
    shape = (values.shape[0], values.shape[1], values.shape[2])
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = -voxel * (np.array(shape) // 2)
    image = Grid(shape, affine).image(
        values.reshape(-1, *values.shape[3:], order="F").astype(np.float32)
    )
    image.header["pixdim"][4] = tr
    path.parent.mkdir(parents=True, exist_ok=True)
    return save_image(image, path)


def write_events(path: Path, conditions: Sequence[Condition]) -> Path:
    """A table, with an `amplitude` column only where the events' amplitudes are not all 1."""
    scaled = any((c.amplitudes != 1).any() for c in conditions)
    rows = [
        {"onset": onset, "duration": duration, "trial_type": c.name}
        | ({"amplitude": amplitude} if scaled else {})
        for c in conditions
        for onset, duration, amplitude in zip(c.onsets, c.durations, c.amplitudes, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_records(path, sorted(rows, key=lambda row: tuple(row.values())))


def write_bold(path: Path, run: SimulatedRun, shape: tuple[int, ...]) -> Path:
    return write_image(path, run.data.T.reshape(*shape, -1), run.tr)


def write_demo_study(folder: str | Path) -> list[dict[str, str]]:
    """Simulate the demo's BIDS dataset, which is the same on every call.

    Eight subjects each have one run of 24 × 24 × 8 voxels and 200 volumes, at a TR of 2 s.

    Parameters
    ----------
    folder
        Where to write it. The preprocessed runs go under `derivatives/preproc`.

    Returns
    -------
    list of dict
        For each subject, the paths of `bold`, `events` and `mask`.
    """
    root = Path(folder).absolute()
    subjects = [
        _write_run(root, [f"sub-{subject:02}"], demo.demo_run(subject))
        for subject in range(1, demo.SUBJECTS + 1)
    ]
    _describe(root)
    return subjects


def write_demo_trial(root: Path) -> None:
    """Six controls and six patients, each before and after a treatment; and spheres to test in."""
    people = []
    for subject, group in enumerate(["control"] * 6 + ["patient"] * 6, 1):
        for number, session in enumerate(("pre", "post")):
            gains = demo.trial_gains(subject, is_patient=group == "patient", is_treated=number > 0)
            run = demo.demo_run(100 * subject + number, gains)
            _write_run(root, [f"sub-{subject:02}", f"ses-{session}"], run)
        age = int(np.random.default_rng(subject).integers(20, 60))
        people.append({"participant_id": f"sub-{subject:02}", "group": group, "age": age})
    write_records(root / "participants.tsv", people)
    spheres = []
    for name in demo.REGIONS:
        centre = _VOXEL * (np.argwhere(demo.region(name)).mean(axis=0) - np.array(demo.SHAPE) // 2)
        spheres.append({"name": name, **dict(zip("xyz", centre.tolist(), strict=True))})
    write_records(root / "regions.tsv", spheres)
    _describe(root)


def _write_run(root: Path, entities: list[str], run: SimulatedRun) -> dict[str, str]:
    stem = "/".join([*entities, "func", "_".join([*entities, "task-demo"])])
    derived = root / _DERIVED
    files = {
        "events": write_events(root / f"{stem}_events.tsv", run.conditions),
        "bold": write_bold(derived / f"{stem}_desc-preproc_bold.nii.gz", run, demo.SHAPE),
        "mask": write_image(derived / f"{stem}_desc-brain_mask.nii.gz", demo.brain()),
    }
    return {name: str(path) for name, path in files.items()}


def _describe(root: Path) -> None:
    about = {"Name": "Simulated study", "BIDSVersion": "1.10.0"}
    documents = {
        root / "dataset_description.json": about,
        root / "task-demo_bold.json": {"TaskName": "demo", "RepetitionTime": demo.TR},
        root / _DERIVED / "dataset_description.json": about
        | {"DatasetType": "derivative", "GeneratedBy": [{"Name": "simulation"}]},
    }
    for path, content in documents.items():
        path.write_text(json.dumps(content, indent=2) + "\n")
