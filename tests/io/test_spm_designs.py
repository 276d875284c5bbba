"""Multiple-conditions files, against the designs that SPM12 built from them."""

import numpy as np
import pytest

from nipype_dmopt.model.design import build_design
from tests.helpers import load, prepare, read_tsv


def t_values(matrix, data):
    beta, squares = np.linalg.lstsq(matrix, data)[:2]
    return beta / np.sqrt(np.outer(np.linalg.inv(matrix.T @ matrix).diagonal(), squares))


@pytest.mark.parametrize("name", ["derivative", "half-second", "orth-0", "orth-1", "orth-absent"])
def test_t_is_that_of_spms_design(data, name):
    folder, hrf = data / "spm-designs" / name, "derivative" if name == "derivative" else "canonical"
    (run,) = prepare(
        {"events_files": folder / "conditions.mat", "tr": 2.4, "n_volumes": 125, "high_pass": 0}
    )
    voxels = load(data / "localizer/bold.nii.gz").reshape(-1, 125)
    voxels = voxels[voxels.min(axis=1) > 0].T
    ours = t_values(build_design(run.experiment, hrf).matrix, voxels)
    theirs = t_values(read_tsv(folder / "design.tsv").to_numpy(), voxels)
    assert min(np.corrcoef(pair)[0, 1] for pair in zip(ours, theirs, strict=True)) >= 0.99
