"""Which files compute a number that a user may publish."""

from pathlib import Path

from nipype_dmopt import __file__ as _package_file

PACKAGE = Path(_package_file).parent

_WHOLE_FOLDERS = ("model", "glm", "inference", "methods", "measures", "library", "steps")
# The other files of these folders find, read, check or store their input, and compute nothing.
_PARTS_OF_FOLDERS = {
    ".": "arrays decompositions",
    "steps": "",
    "steps/runs": "contrasts denoise describe nuisance voxels",
    "io/bids": "higher_design matlab_transforms model_contrasts model_variables pybids_rows "
    "pybids_transforms",
    "io/images": "atlas brain_mask clock series smoothing spaces surfaces",
    "io/tables": "censoring confound_table confounds motion",
}


def files_by_folder() -> dict[str, list[str]]:
    """Both are named from the package's top, as in `glm` and `glm/fit.py`."""
    files = {}
    for top_folder in _WHOLE_FOLDERS:
        for path in sorted((PACKAGE / top_folder).rglob("[!_]*.py")):
            file = path.relative_to(PACKAGE)
            files.setdefault(str(file.parent), []).append(str(file))
    for folder, stems in _PARTS_OF_FOLDERS.items():
        files[folder] = [str(Path(folder, f"{stem}.py")) for stem in stems.split()]
    return {folder: files[folder] for folder in sorted(files) if files[folder]}
