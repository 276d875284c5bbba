"""A folder of maps, each with a sidecar, and the summary.json that lists them.

A `Writer` fills such a folder, and a `Folder` reads one. A *stem* is a file's name without its
extension, and a `label` is what stands for a contrast in it. `values` have an entry for each
location in the mask.
"""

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
    """The name, without extension, of a statistic's map. `label` is its contrast's, if it has one.

    >>> map_stem("z", "faces"), map_stem("rSquared")
    ('contrast-faces_stat-z_statmap', 'stat-rSquared_statmap')
    """
    stem = f"stat-{stat}_statmap"
    if label:
        return f"contrast-{label}_{stem}"
    return stem


class Writer:
    """Writes files into a folder, each with a sidecar that records `provenance`.

    `files` lists all that it wrote. A method's `sidecar_fields` go into that file's sidecar.
    """

    def __init__(self, folder: Path, provenance: object) -> None:
        self.folder = folder
        self._provenance = plain(provenance)
        self.files: list[Path] = []
        folder.mkdir(parents=True, exist_ok=True)

    def in_threads(
        self, work: Callable[[T, "Writer"], R], items: Sequence[T], threads: int
    ) -> list[R]:
        """The result of `work(item, writer)` for every item.

        Each item gets a writer of its own, so that the files are listed in the items' order.
        """
        writers = [Writer(self.folder, self._provenance) for _ in items]

        def work_on(index: int) -> R:
            return work(items[index], writers[index])

        results = in_threads(work_on, range(len(items)), threads)
        for writer in writers:
            self.files += writer.files
        return results

    def inside(self, name: str) -> "Writer":
        """A writer for a folder in this one, whose files are listed here too."""
        writer = Writer(self.folder / name, self._provenance)
        writer.files = self.files
        return writer

    def text(self, name: str, content: str) -> Path:
        """Write a text file, which gets no sidecar."""
        path = write_whole(self.folder / name, content + "\n")
        self.files.append(path)
        return path

    def add(self, path: Path, **sidecar_fields: Any) -> Path:
        """Record a file that was written, and give it its sidecar."""
        content = plain(sidecar_fields) | self._provenance
        sidecar = write_plain(sidecar_of(path), "sidecar", content)
        self.files += [path, sidecar]
        return path

    def map(
        self,
        stem: str,
        masked_space: MaskedSpace,
        values: Array | float,
        fill: float = 0.0,
        **sidecar_fields: Any,
    ) -> Path:
        """Write a map that has `values` in the mask and `fill` outside it.

        The sidecar's `statistic`, `dof` and `rank` also give the image its intent.
        """
        statistic = sidecar_fields.get("statistic", "")
        dof = sidecar_fields.get("dof", 0)
        rank = sidecar_fields.get("rank", 1)
        intent = intent_of(statistic, dof, rank)
        path = masked_space.save(self.folder / stem, values, fill, intent)
        return self.add(path, **sidecar_fields)

    def table(
        self,
        label: str,
        masked_space: MaskedSpace,
        maps: Mapping[str, Array],
        **sidecar_fields: Any,
    ) -> None:
        """Write a contrast's statistics side by side, if the locations are a table's regions."""
        space = masked_space.space
        if not isinstance(space, NamedRegions) or space.cifti is not None:
            return
        columns: dict[str, Any] = {}
        columns["region"] = [space.names[location] for location in masked_space.locations]
        for statistic, values in maps.items():
            if statistic != "required":
                columns[statistic] = values.astype(float)
        path = write_table(self.folder / f"contrast-{label}_statmap.tsv", columns)
        self.add(path, **sidecar_fields)

    def reuse(self, source: Path, **sidecar_fields: Any) -> Path:
        """Link or copy a map that another step wrote already, without compressing it again."""
        path = self.folder / source.name
        path.unlink(missing_ok=True)
        try:
            os.link(source, path)
        except OSError:
            shutil.copyfile(source, path)
        return self.add(path, **sidecar_fields)

    def summary(self, record: Record) -> Path:
        """Write the folder's summary.json."""
        path = write_record(self.folder / SUMMARY, record)
        self.files.append(path)
        return path


class Folder(Generic[S]):
    """The maps beside the summary at `path`, which is read as a record of the class `kind`.

    `prefix` is any BIDS entities that start the summary's name, and so the maps' names too.
    """

    def __init__(self, path: FilePath, kind: type[S]) -> None:
        self.path = Path(path)
        self.summary = read_record(path, kind)
        self.prefix = self.path.name.removesuffix(SUMMARY)

    def file(self, stem: str) -> Path:
        """The path of a map, with the summary's entities before its `stem`."""
        name = self.prefix + stem + self.summary.extension
        return self.path.parent / name

    @cached_property
    def masked_space(self) -> MaskedSpace:
        """The locations that were analysed, from the folder's mask."""
        mask, space = read_map(self.file("mask"))
        meshes = self.summary.options()[DataOptions].surface
        return MaskedSpace(space, np.flatnonzero(mask), meshes)

    def read(self, stem: str) -> Array:
        """A map's values in the mask."""
        whole_map, _ = read_map(self.file(stem))
        return whole_map[self.masked_space.locations]

    def values(self, stat: str, label: str | None = None) -> Array:
        """A statistic's values in the mask. `label` is its contrast's, if it has one."""
        return self.read(map_stem(stat, label))


class Results(Folder[FirstLevelSummary]):
    """The results of one run or of several. A run's design and estimates lie in the work folder."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path, FirstLevelSummary)
        self.options = self.summary.settings.options
        self.contrasts = self.summary.contrasts
        self.estimates = EstimateFiles(self.path.parent)

    @property
    def in_percent(self) -> bool:
        """Whether the effects are in percent signal change."""
        return self.options[DataOptions].scaling == "percent"

    @cached_property
    def design(self) -> StoredRunDesign:
        return read_record(self.path.with_name(MODEL), StoredRunDesign)


def maps_named(files: list[Path], stat: str) -> list[Path]:
    """The contrast maps of one statistic among `files`, in order."""
    ending = map_stem(stat)
    maps = []
    for path in files:
        if ending not in path.name or path.suffix == ".json":
            continue
        if stem_of(path).endswith(f"_{ending}"):  # the underscore follows a contrast's label
            maps.append(path)
    return maps
