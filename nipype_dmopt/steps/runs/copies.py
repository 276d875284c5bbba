"""Find runs that hold the same scan, whatever their names, headers or scaling.

A run's *signature* is a string of bits that its noise decides. Two runs are copies if nearly all of
their bits agree.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...arrays import Array
from ...errors import listing
from ...io.images.series import Series
from ...io.stored.provenance import RunFiles

_SIGNATURE_VOLUMES = 130  # two sums' second differences then give 256 bits
_FEWEST_BITS = 96  # with fewer, two scans could agree by chance
_COPY_AGREEMENT = 0.9  # the share of equal bits; for different scans it is near a half
_HASH_MULTIPLIER = 2654435761  # Knuth's: the high bits of its multiples look random
_SIGN_BITS = (30, 31)  # the highest two of a 32-bit hash, one for each sum
_BITS_PER_DIGIT = 4  # in hexadecimal


def _as_signs(bits: Array) -> Array:
    """−1 for a bit of 0, and +1 for a bit of 1."""
    return 2 * bits.astype(np.float32) - 1


def signature_of(series: Series) -> str:
    """The signs of the fastest changes in two sums of the locations, as hexadecimal digits.

    Those changes are noise, which no other scan has. A location's sign in each sum follows from its
    index, so signals that locations share cancel, and a slightly different mask changes little.
    """
    locations = series.masked_space.locations.astype(np.uint64)
    hashes = locations * np.uint64(_HASH_MULTIPLIER)
    shifted = hashes[:, None] >> np.array(_SIGN_BITS, np.uint64)
    signs = _as_signs(shifted & np.uint64(1))  # locations × 2
    n_volumes = min(_SIGNATURE_VOLUMES, series.data.shape[0])
    # A volume at a time, since the data may lie on disk.
    sums = np.vstack([series.data[row : row + 1] @ signs for row in range(n_volumes)])
    second_differences = np.diff(sums, n=2, axis=0)
    return np.packbits(second_differences > 0).tobytes().hex()


def _copies_among(signatures: Mapping[str, bytes]) -> Iterator[tuple[str, str]]:
    """Yield the paths of an original and of its later copy, among signatures of one length."""
    paths = list(signatures)
    packed = np.array([list(signature) for signature in signatures.values()], np.uint8)
    signs = _as_signs(np.unpackbits(packed, axis=1))  # runs × bits
    n_bits = signs.shape[1]
    for index, path in enumerate(paths):
        correlations = signs[:index] @ signs[index] / n_bits  # with the earlier runs
        agreement = (1 + correlations) / 2
        is_same_scan = agreement > _COPY_AGREEMENT
        if is_same_scan.any():
            yield paths[np.argmax(is_same_scan)], path


def copy_notes(runs: Iterable[RunFiles]) -> list[str]:
    """A warning for each run that later ones repeat."""
    signatures_by_length = defaultdict[int, dict[str, bytes]](dict)
    for run in runs:
        if not run.bold or not run.signature:
            continue
        n_digits = len(run.signature)
        if _BITS_PER_DIGIT * n_digits >= _FEWEST_BITS:
            signatures_by_length[n_digits][run.bold[0]] = bytes.fromhex(run.signature)
    copies_by_original = defaultdict(list)
    for signatures in signatures_by_length.values():
        for original, copy in _copies_among(signatures):
            copies_by_original[original].append(copy)
    return [
        f"{original} has the same noise as {listing(copies, 3)}, so one is a copy of the other. "
        "A scan that counts twice makes p values too small. Find the right file, or leave the copy "
        "out."
        for original, copies in copies_by_original.items()
    ]
