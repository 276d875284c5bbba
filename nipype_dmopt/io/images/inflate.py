"""Read a gzip file of one member or several, whatever bytes follow the last."""

from collections.abc import Iterator

from isal import igzip_lib

from .ahead import ahead

_PACKED, _UNPACKED = 1 << 21, 1 << 23  # bytes at a time
_PIECES_AHEAD = 6
_MAGIC = b"\x1f\x8b"


def _pieces(path: str) -> Iterator[bytes]:
    with open(path, "rb") as file:
        packed = file.read(_PACKED)
        while packed.startswith(_MAGIC):
            member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
            yield member.decompress(packed, _UNPACKED)
            while not member.eof:
                packed = file.read(_PACKED) if member.needs_input else b""
                if member.needs_input and not packed:
                    raise EOFError
                yield member.decompress(packed, _UNPACKED)
            packed = member.unused_data + file.read(_PACKED * (len(member.unused_data) < _PACKED))


class Inflater:
    """With `threaded`, one thread does nothing but inflate, since that sets a job's pace."""

    def __init__(self, path: str, threaded: bool = False) -> None:
        self._pieces, self._left = ahead(_pieces(path), _PIECES_AHEAD * threaded), memoryview(b"")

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
