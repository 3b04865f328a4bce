"""A decoder of block files that shares no code with the store."""

import struct
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import google_crc32c

MAGIC = b"ESBLOCK1"
HEADER = struct.Struct("<II")
MAX_PAYLOAD = 64 << 10


def is_good_copy(path: Path, length: int, holes: Sequence[int] = ()) -> bool:
    """Whether the file's first `length` bytes are whole frames of the block that it is named after.

    `holes` are as in the block's record, and are left out.
    """
    edges = list(accumulate(holes))
    hole_ends = dict(zip(edges[::2], edges[1::2], strict=True))
    try:
        with path.open("rb") as file:
            content = file.read(length)
    except OSError:
        return False
    if len(content) != length or not content.startswith(MAGIC):
        return False
    offset = hole_ends.get(len(MAGIC), len(MAGIC))
    while offset + HEADER.size <= length:
        size, checksum = HEADER.unpack_from(content, offset)
        start = offset + HEADER.size
        position = struct.pack("<QII", int(path.name, 16), offset, size)
        if not 0 < size <= MAX_PAYLOAD or google_crc32c.value(position + content[start : start + size]) != checksum:
            return False
        offset = hole_ends.get(start + size, start + size)
    return offset == length


def flip_a_bit(path: Path) -> None:
    """In place, so that doing it twice undoes it."""
    with path.open("r+b") as file:
        file.seek(len(MAGIC) + HEADER.size)
        byte = file.read(1)[0]
        file.seek(-1, 1)
        file.write(bytes([byte ^ 1]))
