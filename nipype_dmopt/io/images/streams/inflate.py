"""Read a gzip file of one member or several, whatever bytes follow the last.

A *member* is one complete gzip stream. A *block* is some bytes of the file, and a *piece* is some
bytes of its inflated content.
"""

import os
from collections.abc import Iterator

from isal import igzip_lib

from .ahead import ahead

GZIP_MAGIC = b"\x1f\x8b"  # the first bytes of every member

# Bytes in a block. Small blocks stay in the cache. A thread gets larger ones, because it waits for
# the GIL after each piece.
_PACKED = 1 << 19
_PACKED_ON_A_THREAD = 1 << 22
# How far a thread may run ahead: as a rule, and while the command is still importing.
_PIECES_AHEAD = 4
_PIECES_EARLY = 16

_STARTED_EARLY: dict[str, Iterator[bytes]] = {}  # pieces, by the file's absolute path


def _read_blocks(path: str, block_bytes: int) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while block := file.read(block_bytes):
            yield block


def _inflate(blocks: Iterator[bytes], block_bytes: int) -> Iterator[bytes]:
    """The content of every member, in pieces of at most twice a block's size."""
    piece_bytes = 2 * block_bytes
    packed = next(blocks, b"")
    while packed.startswith(GZIP_MAGIC):
        member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        yield member.decompress(packed, piece_bytes)
        while not member.eof:
            packed = b""
            if member.needs_input:
                packed = next(blocks, b"")
                if not packed:
                    raise EOFError
            yield member.decompress(packed, piece_bytes)
        packed = member.unused_data
        if len(packed) < block_bytes:  # the next member's first bytes may lie in the next block
            packed += next(blocks, b"")


def _inflate_on_threads(path: str, pieces_ahead: int) -> Iterator[bytes]:
    """A file's pieces, from two threads.

    One does nothing but inflate, since that sets a job's pace. The other reads for it.
    """
    blocks = ahead(_read_blocks(path, _PACKED_ON_A_THREAD), _PIECES_AHEAD)
    return ahead(_inflate(blocks, _PACKED_ON_A_THREAD), pieces_ahead)


def start_inflating(path: str) -> None:
    """Start to inflate a file now, for its next threaded `Inflater` to take over.

    This needs no NumPy, so it can start first.
    """
    _STARTED_EARLY[os.path.abspath(path)] = _inflate_on_threads(path, _PIECES_EARLY)


class Inflater:
    """A gzip file's content, as a stream."""

    def __init__(self, path: str, *, threaded: bool = False) -> None:
        if threaded:
            early_pieces = _STARTED_EARLY.pop(os.path.abspath(path), None)
            self._pieces = early_pieces or _inflate_on_threads(path, _PIECES_AHEAD)
        else:
            self._pieces = _inflate(_read_blocks(path, _PACKED), _PACKED)
        self._unread = memoryview(b"")  # the rest of the latest piece

    def read(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end.

        Raises EOFError inside a member that is cut short.
        """
        parts = []
        while size > len(self._unread):
            piece = next(self._pieces, None)
            if piece is None:
                break
            parts.append(self._unread)
            size -= len(self._unread)
            self._unread = memoryview(piece)
        parts.append(self._unread[:size])
        self._unread = self._unread[size:]
        return b"".join(parts)

    def close(self) -> None:
        """Drop the pieces, which ends any threads that make them."""
        self._pieces = iter(())
