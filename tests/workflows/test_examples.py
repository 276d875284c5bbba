"""The pipelines in workflows/."""

import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

EXAMPLES = {
    "adaptive_spm.py": "peaks at",
    "decode_trials.py": "Accuracy",
    "design_optimizer.py": "design.mat",
    "effective_regressor.py": "difference needs",
    "into_fsl.py": ("merging 3 copes", "Group z"),
    "into_spm.py": ("testing 3 images", "Group model"),
    "low_rank_glm.py": "contrast-facesVsHouses_stat-effect",
    "study_into_fsl.py": ("merging 8 copes", "Group z"),
    "on_slurm.py": "contrast-houses_stat-z",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "workflows").glob("*.py")))
def test_the_example_pipelines_run(script):
    done = subprocess.run(
        [sys.executable, ROOT / "workflows" / script], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert any(words in done.stdout for words in np.atleast_1d(EXAMPLES[script]))
