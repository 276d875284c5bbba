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
_IDENTIFYING_FILES = ("summary.json", "shape.json", "design.json")
_COMMAND_BY_FORMAT = {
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
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1)
_ANY_MANIFEST = ".dmopt-*.json"
_CHECKSUM_BLOCK_BYTES = 1 << 22


@dataclass(frozen=True)
class Manifest:
    """Our files, by their names in the output folder, each with the fingerprints that it may have.

    Until the manifest is `complete`, a file may be the old one or the new one.
    """

    KIND: ClassVar[str] = "manifest"

    complete: bool
    files: dict[str, list[str]]


def _command_of(files: Mapping[str, Path]) -> str | None:
    """The command whose results have these names and paths, unless they are part of a dataset."""
    for name in _IDENTIFYING_FILES:
        if name not in files:
            continue
        with suppress(InputError):
            document = read_json(files[name], "bytes in a table")
            return _COMMAND_BY_FORMAT.get(str(document.get("format")))
    return None


def command_in(out: Path) -> str | None:
    """The command whose results lie at the top of a folder."""
    return _command_of({name: out / name for name in _IDENTIFYING_FILES})


def _refuse_another_analysis(out: Path, command: str | None) -> None:
    """Refuse a folder that holds the results of some other command."""
    if not command:
        return
    earlier_command = command_in(out)
    if earlier_command and earlier_command != command:
        raise InputError(
            f"{out} holds the results of 'dmopt {earlier_command}', which those of "
            f"'dmopt {command}' would replace. Nothing was changed. Choose another output folder.",
            ExitCode.CANNOT_WRITE,
        )


def require_finished(out: Path, paths: Iterable[Path]) -> None:
    """Refuse results that were being replaced when their job was killed."""
    names = {os.path.relpath(path, out) for path in paths}
    for manifest_path in sorted(out.glob(_ANY_MANIFEST)):
        manifest = read_record(manifest_path, Manifest)
        if manifest.complete:
            continue
        unfinished = names.intersection(manifest.files)
        if unfinished:
            raise InputError(
                f"{out / min(unfinished)} belongs to an analysis that is still being written, or "
                "that was killed meanwhile, so its files may be a mix of old and new. Run that "
                "analysis again, or leave it out."
            )


def check_writable(out: Path, command: str | None = None) -> None:
    """Refuse at once a folder that the results of a `command` could never be written to."""
    nearest_first = (out, *out.absolute().parents)
    existing = next(path for path in nearest_first if os.path.lexists(path))
    if not existing.is_dir():
        message = f"{existing} is not a folder. Choose another folder."
        raise InputError(message, ExitCode.CANNOT_WRITE)
    if not os.access(existing, os.W_OK | os.X_OK):
        message = f"{existing} cannot be written to. Choose another folder."
        raise InputError(message, ExitCode.CANNOT_WRITE)
    _refuse_another_analysis(out, command)


def _fingerprint(path: Path) -> str:
    """A file's size and checksum, or a link's target."""
    if path.is_symlink():
        return f"link:{os.readlink(path)}"
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(_CHECKSUM_BLOCK_BYTES):
            checksum = isal_zlib.crc32(block, checksum)
    return f"{path.stat().st_size}:{checksum:08x}"


def _expand_folders(sources: Mapping[str, Path]) -> dict[str, Path]:
    """The sources by name, with each folder replaced by the files in it, at any depth."""
    files = {}
    for name, source in sources.items():
        inner_files = []
        if source.is_dir():
            inner_files = [path for path in sorted(source.rglob("*")) if not path.is_dir()]
        if not inner_files:
            files[name] = source
        for path in inner_files:
            files[f"{name}/{path.relative_to(source)}"] = path
    return files


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other processes from publishing into a folder until the block ends."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back the signals that stop a job until the block ends."""
    held_signals: list[int] = []

    def hold(number: int, _frame: object) -> None:
        held_signals.append(number)

    earlier_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in _STOP_SIGNALS:
            earlier_handlers[number] = signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
        if held_signals:
            signal.raise_signal(held_signals[0])


def _unchanged_files(
    out: Path, manifest_path: Path, among: Collection[str] | None = None
) -> dict[str, list[str]]:
    """The entries of a manifest whose files are still as we wrote them, of all or `among` some."""
    if not manifest_path.exists():
        return {}
    unchanged = {}
    for name, fingerprints in read_record(manifest_path, Manifest).files.items():
        if among is not None and name not in among:
            continue
        # These files may be deleted, so an edited manifest must not lead out of the folder.
        if os.path.isabs(name) or ".." in Path(name).parts:
            continue
        path = out / name
        is_present = path.is_symlink() or path.is_file()
        if is_present and _fingerprint(path) in fingerprints:
            unchanged[name] = fingerprints
    return unchanged


def _folders_of(names: Iterable[str]) -> set[Path]:
    """Every folder that holds any of the files of these names, at any depth."""
    parent_names = {os.path.dirname(name) for name in names}
    parents = {Path(name) for name in parent_names}
    return parents.union(*(folder.parents for folder in parents))


def _refuse_to_overwrite(out: Path, names: list[str], replaceable: Collection[str]) -> None:
    """Refuse to write files of these `names` where anything but our own is in their way."""
    in_the_way = [name for name in names if name not in replaceable and os.path.lexists(out / name)]
    if in_the_way:
        # A run's maps may belong to another of our analyses, which combined the runs differently.
        for manifest_path in out.glob(_ANY_MANIFEST):
            also_replaceable = _unchanged_files(out, manifest_path, among=in_the_way)
            in_the_way = [name for name in in_the_way if name not in also_replaceable]
    for folder in _folders_of(names):
        if (out / folder).is_file():
            in_the_way.append(str(folder))
    if in_the_way:
        raise InputError(
            f"{out} holds {listing(in_the_way, 5)}, which dmopt did not write, or which changed "
            "since. Nothing was replaced. Move these away, or choose another output folder.",
            ExitCode.CANNOT_WRITE,
        )


def publish(sources: Mapping[str, Path], out: Path, key: str = "results") -> list[Path]:
    """Copy files and folders to their names under `out`, replacing those of this `key`."""
    files = _expand_folders(sources)
    out.mkdir(parents=True, exist_ok=True)
    manifest_path = out / f".dmopt-{key}.json"
    staging = out / f".dmopt-{key}.partial"
    with _locked(out), _uninterrupted():
        _refuse_another_analysis(out, _command_of(files))
        old_fingerprints = _unchanged_files(out, manifest_path)
        _refuse_to_overwrite(out, list(files), old_fingerprints)
        shutil.rmtree(staging, ignore_errors=True)  # a killed job may have left it
        staging.mkdir()
        try:
            staged = _stage(files, staging)
            _move_into_place(staged, staging, out, manifest_path, old_fingerprints)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return [out / name for name in files]


def _stage(files: Mapping[str, Path], staging: Path) -> dict[str, Path]:
    """Copy the files into the folder `staging`, and return the copies by the same names."""
    staged = {}
    for index, (name, source) in enumerate(files.items()):
        staged[name] = staging / str(index)
        shutil.copyfile(source, staged[name], follow_symlinks=False)
    return staged


def _move_into_place(
    staged: Mapping[str, Path],
    staging: Path,
    out: Path,
    manifest_path: Path,
    old_fingerprints: dict[str, list[str]],
) -> None:
    """Replace the old files by the `staged` ones, under a manifest that is true at every step."""
    new_fingerprints = {name: [_fingerprint(path)] for name, path in staged.items()}
    old_or_new = {}
    for name in old_fingerprints | new_fingerprints:
        old_or_new[name] = old_fingerprints.get(name, []) + new_fingerprints.get(name, [])
    # Whatever needs space is made before the first old file is touched.
    interim_manifest = write_record(staging / "during", Manifest(complete=False, files=old_or_new))
    final_manifest = write_record(
        staging / "after", Manifest(complete=True, files=new_fingerprints)
    )
    for folder in _folders_of(staged):
        (out / folder).mkdir(parents=True, exist_ok=True)

    interim_manifest.replace(manifest_path)
    stale_names = [name for name in old_fingerprints if name not in staged]
    _remove(out, stale_names, staged)
    for name, path in staged.items():
        path.replace(out / name)
    final_manifest.replace(manifest_path)


def _remove(out: Path, stale_names: list[str], new_names: Iterable[str]) -> None:
    """Delete stale files, and the folders that they leave empty and no new file needs."""
    needed_folders = _folders_of(new_names)
    for name in stale_names:
        (out / name).unlink()
        for folder in Path(name).parents:
            if folder not in needed_folders:
                with suppress(OSError):  # it still holds something
                    (out / folder).rmdir()
