"""Run the gallery's examples, and put the pictures that they draw into docs/plots/."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from .results import PLOTS

_EXAMPLE = re.compile(r"```(bash|python)\n(.*?)```", re.DOTALL)


def examples_in(page: str) -> list[list[str]]:
    """The command that runs each example of a page's text."""
    programs = {"bash": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    return [[*programs[language], code] for language, code in _EXAMPLE.findall(page)]


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with TemporaryDirectory() as folder:
        for command in examples_in(PLOTS.with_name("gallery.md").read_text()):
            subprocess.run(command, cwd=folder, check=True)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, PLOTS)
