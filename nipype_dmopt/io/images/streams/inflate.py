"""Read a gzip file of one member or several, whatever bytes follow the last."""

import os
from collections.abc import Iterator

from isal import igzip_lib

from .ahead import ahead

# Bytes at a time. Few stay in the cache, but a thread waits for the GIL after each piece.
_PACKED, _PACKED_ON_A_THREAD = 1 << 19, 1 << 22
_PIECES_AHEAD, _PIECES_EARLY = 4, 16
_MAGIC = b"\x1f\x8b"
_STARTED: dict[str, Iterator[bytes]] = {}


def _blocks(path: str, size: int) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while block := file.read(size):
            yield block


def _pieces(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    packed = next(blocks, b"")
    while packed.startswith(_MAGIC):
        member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        yield member.decompress(packed, 2 * size)
        while not member.eof:
            packed = next(blocks, b"") if member.needs_input else b""
            if member.needs_input and not packed:
                raise EOFError
            yield member.decompress(packed, 2 * size)
        packed = member.unused_data
        packed += next(blocks, b"") if len(packed) < size else b""


def _on_threads(path: str, count: int) -> Iterator[bytes]:
    """One thread does nothing but inflate, since that sets a job's pace. Another reads for it."""
    blocks = ahead(_blocks(path, _PACKED_ON_A_THREAD), _PIECES_AHEAD)
    return ahead(_pieces(blocks, _PACKED_ON_A_THREAD), count)


def start_inflating(path: str) -> None:
    """It needs no NumPy, so it can start first. The file's next threaded `Inflater` takes over."""
    _STARTED[os.path.abspath(path)] = _on_threads(path, _PIECES_EARLY)


class Inflater:
    """A gzip file's content, as a stream."""

    def __init__(self, path: str, *, threaded: bool = False) -> None:
        if threaded:
            started = _STARTED.pop(os.path.abspath(path), None)
            self._pieces = started or _on_threads(path, _PIECES_AHEAD)
        else:
            self._pieces = _pieces(_blocks(path, _PACKED), _PACKED)
        self._left = memoryview(b"")

    def read(self, size: int) -> bytes:
        """Fewer bytes only at the end. Raises EOFError inside a member that is cut short."""
        parts = []
        while size > len(self._left) and (piece := next(self._pieces, None)) is not None:
            parts.append(self._left)
            size, self._left = size - len(self._left), memoryview(piece)
        parts.append(self._left[:size])
        self._left = self._left[size:]
        return b"".join(parts)

    def close(self) -> None:
        self._pieces = iter(())
