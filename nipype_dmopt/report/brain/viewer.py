"""The data of a viewer that moves through a volume. report/viewer.js hands them to brainsprite."""

import base64
import json
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace
from .upright import UprightGrid, shades

_MOST_VOXELS = 350_000  # a map then takes under 1 MB of the page
_NO_VALUE, _MOST_STEPS = -32768, 16_000
# From the lowest value to the highest. What is far from zero is bright in the first.
STRENGTH = ((190, 245, 255), (30, 120, 255), (35, 35, 70), (230, 50, 20), (255, 240, 90))
DIRECTION = ((20, 90, 200), (120, 185, 235), (250, 250, 250), (245, 160, 110), (200, 30, 30))


@cache
def brainsprite() -> str:
    """The script that nilearn ships, found without its slow import; empty if it has none."""
    spec = find_spec("nilearn")
    found = Path(spec.origin).parent.rglob("brainsprite.min.js") if spec and spec.origin else ()
    return next((path.read_text("utf-8") for path in found), "")


def _encoded(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()


@dataclass(frozen=True, eq=False)
class Underlay:
    """What all maps of a page lie on: the mask, and a `background` value for each of its voxels."""

    masked_space: MaskedSpace
    background: Array

    @property
    def stride(self) -> int:
        return int(np.ceil(np.cbrt(len(self.masked_space.locations) / _MOST_VOXELS)))

    @cached_property
    def _upright(self) -> UprightGrid:
        return UprightGrid.around(self.masked_space, self.stride)

    @cached_property
    def inside(self) -> Array:
        return self._upright(self.masked_space.spread(1.0)) > 0

    def ordered(self, values: Array) -> Array:
        """Those of the voxels that are shown, with the upright box's last axis running fastest."""
        return self._upright(self.masked_space.spread(values))[self.inside]

    @property
    def document(self) -> str:
        grey = 255 * shades(self.ordered(self.background), self.background)
        return json.dumps({
            "shape": self.inside.shape,
            "sizes": self._upright.sizes.tolist(),
            "affine": self._upright.affine[:3].tolist(),
            "mask": _encoded(np.packbits(self.inside)),
            "grey": _encoded(grey.astype(np.uint8)),
        })  # fmt: skip


@dataclass(frozen=True)
class Viewer:
    """A map whose colours run from −`limit` to `limit`."""

    title: str
    ground: Underlay
    limit: float
    is_thresholded: bool
    document: str


def viewer_of(
    ground: Underlay, values: Array, shown: Array | None, title: str, quantity: str
) -> Viewer:
    """With `shown`, it starts at the peak of a statistic. Without, all values are shown.

    A voxel's code is twice its value in steps, plus 1 if it is shown.
    """
    own, sizes = ground.ordered(values), np.nan_to_num(np.abs(values))
    passing = np.isfinite(own) if shown is None else ground.ordered(shown) > 0
    step, limit = max(0.01, float(sizes.max()) / _MOST_STEPS), float(np.ceil(sizes.max())) or 1.0
    places = np.argwhere(ground.inside)
    if shown is None:  # amid the values
        middle = np.median(places[passing], axis=0) if passing.any() else 0
        start = np.where(passing, np.abs(places - middle).sum(axis=1), np.inf).argmin()
        limit = float(np.ceil(np.nanpercentile(np.abs(values), 95))) or 1.0
    else:
        start = (np.abs(own) + limit * passing).argmax()
    codes = np.where(np.isfinite(own), 2 * np.round(own / step) + passing, _NO_VALUE)
    content = {
        "codes": _encoded(codes.astype("<i2")),
        "step": step,
        "limit": limit,
        "quantity": quantity,
        "colours": DIRECTION if shown is None else STRENGTH,
        "start": places[start].tolist(),
    }
    return Viewer(title, ground, limit, shown is not None, json.dumps(content))
