"""A folder of maps, each with a sidecar, and the summary.json that lists them."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ...arrays import Array, in_threads
from ...options.first_level import DataOptions
from ..files import FilePath, sidecar_of, stem_of, write_whole
from ..images.bold import read_map
from ..images.spaces import MaskedSpace, NamedRegions, intent_of
from ..tables.table import write_table
from .designs import MODEL, StoredRunDesign
from .estimates import EstimateFiles
from .records import Record, plain, read_record, write_plain, write_record
from .summaries import SUMMARY, FirstLevelSummary, MapsSummary

S = TypeVar("S", bound=MapsSummary)
T = TypeVar("T")
R = TypeVar("R")


def map_stem(stat: str, label: str | None = None) -> str:
    """
    >>> map_stem("z", "faces"), map_stem("rSquared")
    ('contrast-faces_stat-z_statmap', 'stat-rSquared_statmap')
    """
    return f"{f'contrast-{label}_' if label else ''}stat-{stat}_statmap"


class Writer:
    """Writes files into a folder, each with a sidecar that records `provenance`."""

    def __init__(self, folder: Path, provenance: object) -> None:
        self.folder, self._provenance = folder, plain(provenance)
        self.files: list[Path] = []
        folder.mkdir(parents=True, exist_ok=True)

    def in_threads(
        self, work: Callable[[T, "Writer"], R], items: Sequence[T], threads: int
    ) -> list[R]:
        """Each item gets a writer of its own, so that the files are listed in the items' order."""
        writers = [Writer(self.folder, self._provenance) for _ in items]
        found = in_threads(lambda k: work(items[k], writers[k]), range(len(items)), threads)
        self.files += [path for each in writers for path in each.files]
        return found

    def inside(self, name: str) -> "Writer":
        """A writer for a folder in this one, whose files are listed here too."""
        writer = Writer(self.folder / name, self._provenance)
        writer.files = self.files
        return writer

    def text(self, name: str, content: str) -> Path:
        self.files.append(write_whole(self.folder / name, content + "\n"))
        return self.files[-1]

    def add(self, path: Path, **about: Any) -> Path:
        """Record a file that was written, and give it its sidecar."""
        sidecar = write_plain(sidecar_of(path), "sidecar", plain(about) | self._provenance)
        self.files += [path, sidecar]
        return path

    def map(
        self,
        stem: str,
        masked_space: MaskedSpace,
        values: Array | float,
        fill: float = 0.0,
        **about: Any,
    ) -> Path:
        intent = intent_of(about.get("statistic", ""), about.get("dof", 0), about.get("rank", 1))
        return self.add(masked_space.save(self.folder / stem, values, fill, intent), **about)

    def table(
        self, label: str, masked_space: MaskedSpace, maps: Mapping[str, Array], **about: Any
    ) -> None:
        """For regions of a table, a contrast's statistics side by side."""
        if isinstance(masked_space.space, NamedRegions) and masked_space.space.cifti is None:
            names = [masked_space.space.names[each] for each in masked_space.locations]
            columns = {k: v.astype(float) for k, v in maps.items() if k != "required"}
            self.add(
                write_table(
                    self.folder / f"contrast-{label}_statmap.tsv", {"region": names, **columns}
                ),
                **about,
            )

    def reuse(self, source: Path, **about: Any) -> Path:
        """A map that another step wrote already, without compressing it again."""
        path = self.folder / source.name
        path.unlink(missing_ok=True)
        try:
            os.link(source, path)
        except OSError:
            shutil.copyfile(source, path)
        return self.add(path, **about)

    def summary(self, record: Record) -> Path:
        self.files.append(write_record(self.folder / SUMMARY, record))
        return self.files[-1]


class Folder(Generic[S]):
    """The maps beside a summary, whose name may start with BIDS entities."""

    def __init__(self, path: FilePath, kind: type[S]) -> None:
        self.path, self.summary = Path(path), read_record(path, kind)
        self.prefix = self.path.name.removesuffix(SUMMARY)

    def file(self, stem: str) -> Path:
        return self.path.parent / (self.prefix + stem + self.summary.extension)

    @cached_property
    def masked_space(self) -> MaskedSpace:
        mask, space = read_map(self.file("mask"))
        return MaskedSpace(space, np.flatnonzero(mask), self.summary.options()[DataOptions].surface)

    def read(self, stem: str) -> Array:
        """A map's values in the mask."""
        return read_map(self.file(stem))[0][self.masked_space.locations]

    def values(self, stat: str, label: str | None = None) -> Array:
        return self.read(map_stem(stat, label))


class Results(Folder[FirstLevelSummary]):
    """The results of one run or of several. A run's design and estimates lie in the work folder."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path, FirstLevelSummary)
        self.options, self.contrasts = self.summary.settings.options, self.summary.contrasts
        self.estimates = EstimateFiles(self.path.parent)

    @property
    def in_percent(self) -> bool:
        return self.options[DataOptions].scaling == "percent"

    @cached_property
    def design(self) -> StoredRunDesign:
        return read_record(self.path.with_name(MODEL), StoredRunDesign)


def maps_named(files: list[Path], stat: str) -> list[Path]:
    """The contrast maps of one statistic among `files`, in order."""
    ending = map_stem(stat)
    named = (f for f in files if ending in f.name and f.suffix != ".json")
    return [f for f in named if stem_of(f).endswith("_" + ending)]
