"""The version, which a build takes from git, and a digest of the code that is running."""

import hashlib
from functools import cache
from importlib import import_module
from pathlib import Path

try:
    __version__: str = import_module("._built", __package__).version
except ImportError:  # the source was never built or installed
    __version__ = "0+unknown"

_SOURCE_SUFFIXES = (".py", ".jinja", ".css", ".js")
_DIGEST_LENGTH = 16  # hexadecimal digits; 64 bits are plenty to tell edits apart


@cache
def code_digest() -> str:
    """A hash of the package's sources, which changes with any edit, even if the version stays."""
    package_folder = Path(__file__).parent
    digest = hashlib.sha256()
    for path in sorted(package_folder.rglob("*")):
        if path.suffix in _SOURCE_SUFFIXES:
            digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]
