"""The size check for MATLAB v5 files, whose structs and cells hide their size from `whosmat`."""

import struct
import zlib
from pathlib import Path

from ...core.files import check_array_size

_HEADER_BYTES, _COMPRESSED = 128, 15


def check_inflated_size(path: Path) -> None:
    """Each compressed variable begins by stating its own uncompressed length."""
    with open(path, "rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while len(raw := file.read(tag.size)) == tag.size:
            kind, stored = tag.unpack(raw)
            end, size = file.tell() + stored, stored
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            check_array_size(path, [size // 8])
            file.seek(end)
