"""The files that make an output folder a BIDS derivative."""

import json
from pathlib import Path

from ..._version import __version__
from ...errors import ExitCode, InputError
from ..documents import read_json
from ..files import read_text, write_whole

_NAME = "nipype_dmopt"
# Statistical maps are not yet part of the standard.
_IGNORED = (
    *(
        f"*_{suffix}.*"
        for suffix in (
            "statmap",
            "clusters",
            "design",
            "mask",
            "shape",
            "summary",
            "report",
            "required_effects",
            "volume_weights",
            "covariance",
        )
    ),
    "*_trials*",
    "*.feat",
    "*_spm",
    "group",
)


def check_output(out: Path, bids_dir: Path, derivatives: Path) -> None:
    """Refuse a folder that is, or lies in, an input, or that holds another dataset."""
    place = out.resolve()
    for source in (bids_dir.resolve(), derivatives.resolve()):
        if place.is_relative_to(source) and source / "derivatives" not in place.parents:
            raise InputError(
                f"{out} lies in the input {source}, which is never written to. "
                f"Choose another folder, such as {bids_dir / 'derivatives' / 'dmopt'}.",
                ExitCode.CANNOT_WRITE,
            )
    description = out / "dataset_description.json"
    if description.exists() and _NAME not in json.dumps(read_json(description).get("GeneratedBy")):
        raise InputError(
            f"{out} holds another dataset. Choose another folder.", ExitCode.CANNOT_WRITE
        )


def describe_derivative(out: Path, bids_dir: Path, derivatives: Path) -> None:
    """Write the shared files, which many jobs may do at once, keeping what a user added to them."""
    out.mkdir(parents=True, exist_ok=True)
    path, ignore = out / "dataset_description.json", out / ".bidsignore"
    description = {"Name": "First-level maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    ours = {
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        "SourceDatasets": [
            {"URL": uri} for uri in dict.fromkeys(p.as_uri() for p in (bids_dir, derivatives))
        ],
    }
    write_whole(
        path,
        json.dumps(description | (read_json(path) if path.exists() else {}) | ours, indent=2)
        + "\n",
    )
    lines = read_text(ignore, may_be_empty=True).splitlines() if ignore.exists() else []
    write_whole(ignore, "\n".join(dict.fromkeys([*lines, *_IGNORED])) + "\n")
