"""Count what `mutmut run` found: the share of faults that the reference tests caught, by folder."""

import json
from collections import Counter
from pathlib import Path

from .common import show

_SURVIVED = (0, 5, 33)  # pytest's exit code: all passed, or no test reaches the function


def main() -> None:
    caught, tried, root = Counter[str](), Counter[str](), Path("mutants/nipype_dmopt")
    for path in sorted(root.rglob("*.py.meta")):
        codes = json.loads(path.read_text())["exit_code_by_key"].values()
        for code in (code for code in codes if code is not None):
            for part in (str(path.parent.relative_to(root)), "all"):
                tried[part] += 1
                caught[part] += code not in _SURVIVED
    shares = {f"{part}, of {count}": 100 * caught[part] / count for part, count in tried.items()}
    show("Faults caught (%)", shares)


if __name__ == "__main__":
    main()
