"""An upgrade or an edit never gets the old code's results."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from .helpers import ROOT, assert_same, statmap


def test_changed_code_is_not_served_from_an_old_work_folder(study):
    package = Path(shutil.copytree(ROOT / "nipype_dmopt", "copy/nipype_dmopt"))

    def effect():
        command = map(str, study.command("--work-dir", "work"))
        environment = os.environ | {"PYTHONPATH": str(package.parent.absolute())}
        subprocess.run(
            [sys.executable, "-m", "nipype_dmopt", *command], env=environment, check=True
        )
        return statmap("out", "a", "effect")

    before, source = effect(), package / "glm/estimates.py"
    source.write_text(source.read_text().replace('"effect": effect,', '"effect": 2 * effect,'))
    assert_same(effect(), 2 * before)
