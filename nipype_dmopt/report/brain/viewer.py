"""The data of a viewer that moves through a volume. report/viewer.js hands them to brainsprite.

brainsprite is the JavaScript slice viewer that nilearn ships. `values` and `is_shown` have an entry
for each voxel of the mask. The viewer's *box* is the smallest that holds the mask, turned to RAS
order.
"""

import base64
import json
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace
from .upright import UprightGrid, grey_levels

_MOST_VOXELS = 350_000  # a map then takes under 1 MB of the page
_NO_VALUE = -32768  # the least int16; viewer.js has the same constant
_MOST_STEPS = 16_000  # twice this, plus 1, fits an int16
_FINEST_STEP = 0.01  # the viewer prints two decimals
_LIMIT_PERCENTILE = 95  # so that a few extreme values do not set an unthresholded map's colours

# RGB from the lowest value to the highest. What is far from zero is bright in a thresholded map.
_THRESHOLDED_COLOURS = (
    (190, 245, 255),
    (30, 120, 255),
    (35, 35, 70),
    (230, 50, 20),
    (255, 240, 90),
)
_UNTHRESHOLDED_COLOURS = (
    (20, 90, 200),
    (120, 185, 235),
    (250, 250, 250),
    (245, 160, 110),
    (200, 30, 30),
)


@cache
def brainsprite() -> str:
    """Return the script that nilearn ships, without nilearn's slow import; "" if it has none."""
    spec = find_spec("nilearn")
    if not spec or not spec.origin:
        return ""
    for path in Path(spec.origin).parent.rglob("brainsprite.min.js"):
        return path.read_text("utf-8")
    return ""


def _base64(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()


@dataclass(frozen=True, eq=False)
class Underlay:
    """What all maps of a page lie on: the mask, and a `background` value for each of its voxels."""

    masked_space: MaskedSpace
    background: Array

    @property
    def stride(self) -> int:
        """The viewer keeps one voxel in this many along each axis, to stay near `_MOST_VOXELS`."""
        excess = len(self.masked_space.locations) / _MOST_VOXELS
        return int(np.ceil(np.cbrt(excess)))

    @cached_property
    def _upright(self) -> UprightGrid:
        return UprightGrid.around(self.masked_space, self.stride)

    @cached_property
    def in_mask(self) -> Array:
        """Whether each voxel of the viewer's upright box is in the mask."""
        return self._upright.mask_of(self.masked_space)

    def in_viewer_order(self, values: Array) -> Array:
        """Return the values of the viewer's voxels, with its box's last axis running fastest."""
        volume = self._upright.volume_of(self.masked_space.spread(values))
        return volume[self.in_mask]

    @property
    def document(self) -> str:
        """The JSON that `readGround` in viewer.js reads. The mask has one bit a voxel."""
        grey = 255 * grey_levels(self.in_viewer_order(self.background), self.background)
        content = {
            "shape": self.in_mask.shape,
            "sizes": self._upright.voxel_sizes.tolist(),
            "affine": self._upright.affine[:3].tolist(),
            "mask": _base64(np.packbits(self.in_mask)),
            "grey": _base64(grey.astype(np.uint8)),
        }
        return json.dumps(content)


@dataclass(frozen=True)
class Viewer:
    """A map whose colours run from −`colour_limit` to `colour_limit`.

    `document` is the JSON that `startViewer` in viewer.js reads.
    """

    title: str
    underlay: Underlay
    colour_limit: float
    is_thresholded: bool
    document: str


def _central_voxel(voxels: Array, has_value: Array) -> np.intp:
    """Return the row of `voxels` (voxels × 3) that lies amid those that have a value."""
    middle = np.zeros(3)
    if has_value.any():
        middle = np.median(voxels[has_value], axis=0)
    distances = np.abs(voxels - middle).sum(axis=1)
    return np.where(has_value, distances, np.inf).argmin()


def _colour_limit(magnitude: float) -> float:
    """Round a magnitude up to a whole number, and to 1 if it is zero."""
    return float(np.ceil(magnitude)) or 1.0


def make_viewer(
    underlay: Underlay, values: Array, is_shown: Array | None, title: str, quantity: str
) -> Viewer:
    """Encode a map for the viewer, with one int16 a voxel.

    With `is_shown`, the map is a thresholded statistic, and the cursor starts at its peak.
    Without, all values are shown, and the cursor starts amid them.

    A voxel's code is 2 · round(value / step), plus 1 if it is shown. `quantity` names the values.
    """
    voxel_values = underlay.in_viewer_order(values)
    voxels = np.argwhere(underlay.in_mask)
    has_value = np.isfinite(voxel_values)
    largest = np.nan_to_num(np.abs(values)).max()
    if is_shown is None:
        is_coloured = has_value
        colours = _UNTHRESHOLDED_COLOURS
        limit = _colour_limit(np.nanpercentile(np.abs(values), _LIMIT_PERCENTILE))
        start = _central_voxel(voxels, has_value)
    else:
        is_coloured = underlay.in_viewer_order(is_shown) > 0
        colours = _THRESHOLDED_COLOURS
        limit = _colour_limit(largest)
        # Adding the limit ranks every voxel that passes above all that do not.
        start = (np.abs(voxel_values) + limit * is_coloured).argmax()
    step = max(_FINEST_STEP, float(largest) / _MOST_STEPS)
    codes = 2 * np.round(voxel_values / step) + is_coloured
    codes = np.where(has_value, codes, _NO_VALUE)
    content = {
        "codes": _base64(codes.astype("<i2")),
        "step": step,
        "limit": limit,
        "quantity": quantity,
        "colours": colours,
        "start": voxels[start].tolist(),
    }
    is_thresholded = is_shown is not None
    document = json.dumps(content)
    return Viewer(title, underlay, limit, is_thresholded=is_thresholded, document=document)
