"""Read a gzip file of one member or several, whatever bytes follow the last."""

from isal import igzip_lib

_CHUNK = 1 << 20
_MAGIC = b"\x1f\x8b"


class Inflater:
    def __init__(self, path: str) -> None:
        self._file = open(path, "rb")  # noqa: SIM115
        self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)

    def read(self, size: int) -> bytes:
        """Fewer bytes only at the end. Raises EOFError inside a member that is cut short."""
        parts = []
        while size:
            packed = b""
            if self._member.eof:
                packed = self._member.unused_data + self._file.read(_CHUNK)
                if not packed.startswith(_MAGIC):
                    break
                self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
            elif self._member.needs_input and not (packed := self._file.read(_CHUNK)):
                raise EOFError
            parts.append(self._member.decompress(packed, size))
            size -= len(parts[-1])
        return b"".join(parts)

    def close(self) -> None:
        self._file.close()
