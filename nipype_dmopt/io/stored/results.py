"""A folder of maps, each with a sidecar, and the summary.json that lists them."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..documents import read_document, write_document
from ..files import FilePath, sidecar_of, stem_of
from ..images.bold import read_map
from ..images.spaces import Region
from .runs import RunDesign, read_run_design

SUMMARY = "summary.json"
ESTIMATES, MODEL = "estimates.npz", "model.npz"  # beside a run's summary in the work folder


def map_stem(stat: str, label: str | None = None) -> str:
    """
    >>> map_stem("z", "faces"), map_stem("rSquared")
    ('contrast-faces_stat-z_statmap', 'stat-rSquared_statmap')
    """
    return f"{f'contrast-{label}_' if label else ''}stat-{stat}_statmap"


class Writer:
    """Writes files into a folder, each with a sidecar that records `provenance`."""

    def __init__(self, folder: Path, provenance: Mapping[str, Any]) -> None:
        self.folder, self.provenance = folder, provenance
        self.files: list[Path] = []
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, path: Path, **about: Any) -> Path:
        """Record a file that was written, and give it its sidecar."""
        sidecar = write_document(sidecar_of(path), "sidecar", {**about, **self.provenance})
        self.files += [path, sidecar]
        return path

    def map(
        self, stem: str, region: Region, values: Array | float, fill: float = 0.0, **about: Any
    ) -> Path:
        return self.add(region.save(self.folder / stem, values, fill), **about)

    def reuse(self, source: Path, **about: Any) -> Path:
        """A map that another step wrote already, without compressing it again."""
        path = self.folder / source.name
        path.unlink(missing_ok=True)
        try:
            os.link(source, path)
        except OSError:
            shutil.copyfile(source, path)
        return self.add(path, **about)

    def summary(self, kind: str, content: Mapping[str, Any]) -> Path:
        path = write_document(self.folder / SUMMARY, kind, {**content, **self.provenance})
        self.files.append(path)
        return path


class Results:
    """The maps beside a summary, whose name may start with BIDS entities."""

    def __init__(self, path: FilePath, kind: str = "results") -> None:
        self.path = Path(path)
        self.content = read_document(path, kind)
        self.prefix = self.path.name.removesuffix(SUMMARY)
        self._region: Region | None = None

    @property
    def contrasts(self) -> list[dict[str, Any]]:
        return self.content["contrasts"]

    def file(self, stem: str) -> Path:
        return self.path.with_name(self.prefix + stem + self.content["extension"])

    @property
    def design(self) -> RunDesign:
        """The design that a run was fitted with; it lies in the work folder alone."""
        return read_run_design(self.path.with_name(MODEL))

    @property
    def region(self) -> Region:
        if self._region is None:
            mask, space = read_map(self.file("mask"))
            self._region = Region(space, np.flatnonzero(mask))
        return self._region

    def values(self, stat: str, label: str | None = None) -> Array:
        """A map's values in the mask."""
        return read_map(self.file(map_stem(stat, label)))[0][self.region.locations]


def maps_named(files: list[Path], stat: str) -> list[Path]:
    """The contrast maps of one statistic among `files`, in order."""
    ending = map_stem(stat)
    return [f for f in files if f.suffix != ".json" and stem_of(f).endswith("_" + ending)]
