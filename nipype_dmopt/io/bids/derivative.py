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
    "*_statmap.*",
    "*_clusters.*",
    "*_design.*",
    "*_mask.*",
    "*_shape.*",
    "*_summary.*",
    "*_report.*",
    "*_required_effects.*",
    "*_volume_weights.*",
    "*_covariance.*",
    "*_trials*",
    "*.feat",
    "*_spm",
    "group",
)


def check_output(out: Path, bids_dir: Path, derivatives: Path) -> None:
    """Refuse an output folder that is an input, lies in one, or holds another dataset.

    A folder under an input's derivatives/ is allowed.
    """
    resolved_out = out.resolve()
    for source in (bids_dir.resolve(), derivatives.resolve()):
        is_among_derivatives = source / "derivatives" in resolved_out.parents
        if resolved_out.is_relative_to(source) and not is_among_derivatives:
            raise InputError(
                f"{out} lies in the input {source}, which is never written to. "
                f"Choose another folder, such as {bids_dir / 'derivatives' / 'dmopt'}.",
                ExitCode.CANNOT_WRITE,
            )
    description_file = out / "dataset_description.json"
    if not description_file.exists():
        return
    generators = read_json(description_file).get("GeneratedBy")
    if _NAME not in json.dumps(generators):
        raise InputError(
            f"{out} holds another dataset. Choose another folder.", ExitCode.CANNOT_WRITE
        )


def _write_description(path: Path, sources: tuple[Path, ...]) -> None:
    """Write dataset_description.json. Of an earlier one, only the provenance is replaced."""
    uris = dict.fromkeys(source.as_uri() for source in sources)
    description: dict[str, object] = {
        "Name": "First-level maps",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
    }
    if path.exists():
        description |= read_json(path)
    description["GeneratedBy"] = [{"Name": _NAME, "Version": __version__}]
    description["SourceDatasets"] = [{"URL": uri} for uri in uris]
    write_whole(path, json.dumps(description, indent=2) + "\n")


def _write_ignored(path: Path) -> None:
    """Write .bidsignore, with our patterns after any that it has."""
    lines = []
    if path.exists():
        lines = read_text(path, may_be_empty=True).splitlines()
    patterns = dict.fromkeys([*lines, *_IGNORED])
    write_whole(path, "\n".join(patterns) + "\n")


def describe_derivative(out: Path, bids_dir: Path, derivatives: Path) -> None:
    """Write dataset_description.json and .bidsignore, keeping what a user added to them.

    Many jobs may do this at once.
    """
    out.mkdir(parents=True, exist_ok=True)
    _write_description(out / "dataset_description.json", (bids_dir, derivatives))
    _write_ignored(out / ".bidsignore")
