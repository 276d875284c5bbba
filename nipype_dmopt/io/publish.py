"""Put results into the output folder whole, and take away only what we wrote there before.

Every file is first copied to a hidden folder beside its place, so a full disk or a kill changes
nothing. Then come renames alone. A manifest lists our files, and says while they are under way.
Only a rerun of the same kind of analysis replaces them.
"""

import fcntl
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from isal import isal_zlib

from ..errors import ExitCode, InputError, listing
from .documents import read_json
from .stored.records import read_record, write_record

# The first of these in a folder says what analysis it holds.
_TELLING = ("summary.json", "shape.json", "design.json")
_COMMANDS = {
    "dmopt-results": "fit",
    "dmopt-trials": "trials",
    "dmopt-comparison": "compare --conditions",
    "dmopt-group-analysis": "group",
    "dmopt-plan": "plan",
    "dmopt-schedule": "schedule",
    "dmopt-shape": "learn",
    "dmopt-design": "optimize",
}
# Those that end a job: from a user, a closed terminal, or a scheduler.
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1)


@dataclass(frozen=True)
class Manifest:
    """Our files, each with the fingerprints that it may have."""

    KIND: ClassVar[str] = "manifest"

    complete: bool
    files: dict[str, list[str]]


def _command_of(files: Mapping[str, Path]) -> str | None:
    """The command whose results have these names and paths, unless they are part of a dataset."""
    for name in _TELLING:
        with suppress(KeyError, InputError):
            return _COMMANDS.get(read_json(files[name], "bytes in a table").get("format", ""))
    return None


def command_in(out: Path) -> str | None:
    """The command whose results lie at the top of a folder."""
    return _command_of({name: out / name for name in _TELLING})


def _refuse_another_analysis(out: Path, command: str | None) -> None:
    if command and (earlier := command_in(out)) not in (None, command):
        raise InputError(
            f"{out} holds the results of 'dmopt {earlier}', which those of 'dmopt {command}' would "
            "replace. Nothing was changed. Choose another output folder.",
            ExitCode.CANNOT_WRITE,
        )


def require_finished(out: Path, paths: Iterable[Path]) -> None:
    """Refuse results that were being replaced when their job was killed."""
    names = {os.path.relpath(path, out) for path in paths}
    for path in sorted(out.glob(".dmopt-*.json")):
        manifest = read_record(path, Manifest)
        if not manifest.complete and (mixed := names.intersection(manifest.files)):
            raise InputError(
                f"{out / min(mixed)} belongs to an analysis that is still being written, or that "
                "was killed meanwhile, so its files may be a mix of old and new. Run that analysis "
                "again, or leave it out."
            )


def check_writable(out: Path, command: str | None = None) -> None:
    """Refuse at once a folder that the results of a `command` could never be written to."""
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        cause = "cannot be written to" if existing.is_dir() else "is not a folder"
        raise InputError(f"{existing} {cause}. Choose another folder.", ExitCode.CANNOT_WRITE)
    _refuse_another_analysis(out, command)


def _fingerprint(path: Path) -> str:
    if path.is_symlink():
        return f"link:{os.readlink(path)}"
    checksum = 0
    with open(path, "rb") as file:
        while chunk := file.read(1 << 22):
            checksum = isal_zlib.crc32(chunk, checksum)
    return f"{path.stat().st_size}:{checksum:08x}"


def _every_file(sources: Mapping[str, Path]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for name, source in sources.items():
        inner = [p for p in sorted(source.rglob("*")) if not p.is_dir()] if source.is_dir() else []
        files |= {f"{name}/{p.relative_to(source)}": p for p in inner} or {name: source}
    return files


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back the signals that stop a job until the block ends."""
    held: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    numbers = _STOPPING if in_main else ()
    before = {n: signal.signal(n, lambda number, _: held.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for caught in held[:1]:
            signal.raise_signal(caught)


def _ours(out: Path, manifest: Path, among: Collection[str] | None = None) -> dict[str, list[str]]:
    """The files of earlier runs that are still as we wrote them."""
    listed = read_record(manifest, Manifest).files if manifest.exists() else {}
    return {
        name: prints
        for name, prints in listed.items()
        if among is None or name in among
        if not os.path.isabs(name) and ".." not in Path(name).parts
        if (out / name).is_symlink() or (out / name).is_file()
        if _fingerprint(out / name) in prints
    }


def _folders_of(names: Iterable[str]) -> set[Path]:
    """Every folder that holds any of them, at any depth."""
    own = set(map(Path, set(map(os.path.dirname, names))))
    return own.union(*(folder.parents for folder in own))


def _refuse_to_overwrite(out: Path, names: list[str], ours: Mapping[str, object]) -> None:
    taken = [name for name in names if name not in ours and os.path.lexists(out / name)]
    for manifest in out.glob(".dmopt-*.json") if taken else ():
        # A run's maps may belong to another of our analyses, which combined the runs differently.
        theirs = _ours(out, manifest, taken)
        taken = [name for name in taken if name not in theirs]
    taken += [str(folder) for folder in _folders_of(names) if (out / folder).is_file()]
    if taken:
        raise InputError(
            f"{out} holds {listing(taken, 5)}, which dmopt did not write, or which changed "
            "since. Nothing was replaced. Move these away, or choose another output folder.",
            ExitCode.CANNOT_WRITE,
        )


def publish(sources: Mapping[str, Path], out: Path, key: str = "results") -> list[Path]:
    """Copy files and folders to their names under `out`, replacing those of this `key`."""
    files = _every_file(sources)
    out.mkdir(parents=True, exist_ok=True)
    manifest, staging = out / f".dmopt-{key}.json", out / f".dmopt-{key}.partial"
    with _exclusive(out), _uninterrupted():
        _refuse_another_analysis(out, _command_of(files))
        ours = _ours(out, manifest)
        _refuse_to_overwrite(out, list(files), ours)
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            staged = {name: staging / str(index) for index, name in enumerate(files)}
            for name, source in files.items():
                shutil.copyfile(source, staged[name], follow_symlinks=False)
            new = {name: [_fingerprint(path)] for name, path in staged.items()}
            both = {name: ours.get(name, []) + new.get(name, []) for name in ours | new}
            during = write_record(staging / "during", Manifest(False, both))
            after = write_record(staging / "after", Manifest(True, new))
            for folder in _folders_of(files):
                (out / folder).mkdir(parents=True, exist_ok=True)
            during.replace(manifest)
            _remove(out, [name for name in ours if name not in new], staged)
            for name, path in staged.items():
                path.replace(out / name)
            after.replace(manifest)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return [out / name for name in files]


def _remove(out: Path, stale: list[str], coming: Mapping[str, Path]) -> None:
    needed = _folders_of(coming)
    for name in stale:
        (out / name).unlink()
        for folder in Path(name).parents:
            if folder not in needed:
                with suppress(OSError):  # it still holds something
                    (out / folder).rmdir()
