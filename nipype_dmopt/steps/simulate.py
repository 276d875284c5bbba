"""Write simulated runs as the files that a user would have."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..arrays import Array
from ..io.images.spaces import Grid, save_image
from ..io.tables.table import write_records
from ..model.events import Condition
from ..simulate import demo
from ..simulate.studies import SimulatedRun

_VOXEL = 3.0  # mm, a usual size in fMRI
_DERIVED = "derivatives/preproc"
# The demo's trial. Its size and ages are round choices.
_GROUP_SIZE = 6
_AGE_RANGE = (20, 60)  # years
_SEEDS_PER_SUBJECT = 100  # so that no two sessions share a seed


def _centred_affine(shape: tuple[int, ...], voxel: float) -> Array:
    """The affine of cubic voxels, `voxel` mm wide, whose middle one is at the origin."""
    middle = np.array(shape) // 2
    return from_matvec(np.diag([float(voxel)] * 3), -voxel * middle)


def write_image(path: Path, values: Array, tr: float = 0.0, voxel: float = _VOXEL) -> Path:
    """Write a 3D or 4D array as an image that is centred on the origin."""
    shape = (values.shape[0], values.shape[1], values.shape[2])
    grid = Grid(shape, _centred_affine(shape, voxel))
    # Locations are counted as in a NIfTI file, with the first axis fastest.
    by_location = values.reshape(-1, *values.shape[3:], order="F").astype(np.float32)
    image = grid.image(by_location)
    image.header["pixdim"][4] = tr
    path.parent.mkdir(parents=True, exist_ok=True)
    return save_image(image, path)


def write_events(path: Path, conditions: Sequence[Condition]) -> Path:
    """Write an events table, with an `amplitude` column only where the amplitudes are not all 1."""
    has_amplitudes = any((condition.amplitudes != 1).any() for condition in conditions)
    rows = []
    for condition in conditions:
        events = zip(condition.onsets, condition.durations, condition.amplitudes, strict=True)
        for onset, duration, amplitude in events:
            row = {"onset": onset, "duration": duration, "trial_type": condition.name}
            if has_amplitudes:
                row["amplitude"] = amplitude
            rows.append(row)
    rows.sort(key=lambda row: tuple(row.values()))
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_records(path, rows)


def write_bold(path: Path, run: SimulatedRun, shape: tuple[int, ...]) -> Path:
    """Write a simulated run as a 4D image, whose volumes have this `shape`."""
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
    subjects = []
    for subject in range(1, demo.SUBJECTS + 1):
        paths = _write_run(root, [f"sub-{subject:02}"], demo.demo_run(subject))
        subjects.append(paths)
    _write_descriptions(root)
    return subjects


def write_demo_trial(root: Path) -> None:
    """Simulate six controls and six patients, before and after a treatment, as a BIDS dataset.

    Its regions.tsv has spheres to test in.
    """
    groups = ["control"] * _GROUP_SIZE + ["patient"] * _GROUP_SIZE
    participants = []
    for subject, group in enumerate(groups, 1):
        label = f"sub-{subject:02}"
        is_patient = group == "patient"
        for index, session in enumerate(("pre", "post")):
            gains = demo.trial_gains(subject, is_patient=is_patient, is_treated=session == "post")
            seed = _SEEDS_PER_SUBJECT * subject + index
            _write_run(root, [label, f"ses-{session}"], demo.demo_run(seed, gains))
        age = np.random.default_rng(subject).integers(*_AGE_RANGE)
        participants.append({"participant_id": label, "group": group, "age": int(age)})
    write_records(root / "participants.tsv", participants)
    _write_spheres(root / "regions.tsv")
    _write_descriptions(root)


def _write_spheres(path: Path) -> None:
    """Write the centre of each of the demo's regions, in mm."""
    affine = _centred_affine(demo.SHAPE, _VOXEL)
    spheres = []
    for name in demo.REGIONS:
        centre = np.argwhere(demo.region(name)).mean(axis=0)
        x, y, z = apply_affine(affine, centre).tolist()
        spheres.append({"name": name, "x": x, "y": y, "z": z})
    write_records(path, spheres)


def _write_run(root: Path, entities: list[str], run: SimulatedRun) -> dict[str, str]:
    """Write a run's events, preprocessed image and mask, and return their paths by kind."""
    name = "_".join([*entities, "task-demo"])
    stem = "/".join([*entities, "func", name])
    derived = root / _DERIVED
    files = {
        "events": write_events(root / f"{stem}_events.tsv", run.conditions),
        "bold": write_bold(derived / f"{stem}_desc-preproc_bold.nii.gz", run, demo.SHAPE),
        "mask": write_image(derived / f"{stem}_desc-brain_mask.nii.gz", demo.brain()),
    }
    return {kind: str(path) for kind, path in files.items()}


def _write_descriptions(root: Path) -> None:
    """Write the descriptions of the raw dataset and its derivative, and the task's sidecar."""
    raw = {"Name": "Simulated study", "BIDSVersion": "1.10.0"}
    derived = raw | {"DatasetType": "derivative", "GeneratedBy": [{"Name": "simulation"}]}
    documents = {
        root / "dataset_description.json": raw,
        root / "task-demo_bold.json": {"TaskName": "demo", "RepetitionTime": demo.TR},
        root / _DERIVED / "dataset_description.json": derived,
    }
    for path, content in documents.items():
        path.write_text(json.dumps(content, indent=2) + "\n")
