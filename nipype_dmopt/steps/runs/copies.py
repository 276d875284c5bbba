"""Find runs that hold the same scan, whatever their names, headers or scaling."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ...errors import listing
from ...io.images.series import Series
from ...io.stored.provenance import RunFiles

_VOLUMES = 130  # two sums' second differences then give 256 bits
_FEWEST_BITS = 96  # with fewer, two scans could agree by chance
_ALIKE = 0.9  # the share of equal bits; for different scans it is near a half
_HASH = 2654435761  # Knuth's multiplier: the high bits of its multiples look random


def signature_of(series: Series) -> str:
    """The signs of the fastest changes in two sums of the locations, as hexadecimal digits.

    Those changes are noise, which no other scan has. A location's sign in each sum follows from its
    index, so signals that locations share cancel, and a slightly different mask changes little.
    """
    hashed = series.masked_space.locations.astype(np.uint64) * np.uint64(_HASH)
    bits = hashed[:, None] >> np.array([30, 31], np.uint64) & np.uint64(1)
    signs = 2 * bits.astype(np.float32) - 1
    count = min(_VOLUMES, series.data.shape[0])
    sums = np.vstack([series.data[row : row + 1] @ signs for row in range(count)])
    return np.packbits(np.diff(sums, 2, axis=0) > 0).tobytes().hex()


def copy_notes(runs: Iterable[RunFiles]) -> list[str]:
    """A warning for each run that later ones repeat."""
    by_length = defaultdict[int, dict[str, bytes]](dict)
    for run in runs:
        if run.bold and run.signature and 4 * len(run.signature) >= _FEWEST_BITS:
            by_length[len(run.signature)][run.bold[0]] = bytes.fromhex(run.signature)
    copies = defaultdict(list)
    for signatures in by_length.values():
        paths = list(signatures)
        bits = np.unpackbits(np.array([list(packed) for packed in signatures.values()], "u1"), 1)
        signs = 2 * bits.astype(np.float32) - 1
        for index, path in enumerate(paths):
            agreement = (1 + signs[:index] @ signs[index] / signs.shape[1]) / 2
            if (agreement > _ALIKE).any():
                copies[paths[np.argmax(agreement > _ALIKE)]].append(path)
    return [
        f"{original} has the same noise as {listing(others, 3)}, so one is a copy of the other. "
        "A scan that counts twice makes p values too small. Find the right file, or leave the copy "
        "out."
        for original, others in copies.items()
    ]
