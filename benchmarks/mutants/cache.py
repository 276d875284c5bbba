"""What is slow to work out is kept in build/mutants/, under a digest of what it depends on."""

import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "build" / "mutants"


def remembered(kind: str, depends_on: str, compute: Callable):
    """What `compute` returns, or returned earlier for the same text."""
    path = FOLDER / kind / hashlib.sha256(depends_on.encode()).hexdigest()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps(compute()))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())
