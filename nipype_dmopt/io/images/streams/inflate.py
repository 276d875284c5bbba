"""Read a gzip file of one member or several, whatever bytes follow the last."""

from collections.abc import Iterator

from isal import igzip_lib

from .ahead import ahead

_PACKED, _UNPACKED = 1 << 22, 1 << 23  # bytes at a time; after each, the thread waits for the GIL
_PIECES_AHEAD = 4
_MAGIC = b"\x1f\x8b"


def _blocks(path: str) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while block := file.read(_PACKED):
            yield block


def _pieces(blocks: Iterator[bytes]) -> Iterator[bytes]:
    packed = next(blocks, b"")
    while packed.startswith(_MAGIC):
        member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        yield member.decompress(packed, _UNPACKED)
        while not member.eof:
            packed = next(blocks, b"") if member.needs_input else b""
            if member.needs_input and not packed:
                raise EOFError
            yield member.decompress(packed, _UNPACKED)
        packed = member.unused_data
        packed += next(blocks, b"") if len(packed) < _PACKED else b""


class Inflater:
    """With `threaded`, one thread does nothing but inflate, since that sets a job's pace.

    Another reads the file for it.
    """

    def __init__(self, path: str, threaded: bool = False) -> None:
        count = _PIECES_AHEAD * threaded
        self._pieces = ahead(_pieces(ahead(_blocks(path), count)), count)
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
