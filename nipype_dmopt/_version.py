"""The version, which a build takes from git, and a digest of the code that is running."""

import hashlib
from functools import cache
from importlib import import_module
from pathlib import Path

try:
    __version__: str = import_module("._built", __package__).version
except ImportError:  # the source was never built or installed
    __version__ = "0+unknown"


@cache
def code_digest() -> str:
    """It changes with any edit to the package, even where the version stays."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".jinja", ".css", ".js"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
