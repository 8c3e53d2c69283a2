"""Opening a file: limits on size, compression, text encodings, and errors that name the file."""

import codecs
import gzip
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError
from .memory import require_memory

MOST_TEXT_BYTES = 100_000_000  # This is after decompression. A workbook counts as text.
MOST_ARRAY_BYTES = 4_000_000_000  # An entry counts as a float64 at least.
_GZIP_SIGNATURE = b"\x1f\x8b"
_PIECE_BYTES = 1 << 16
_SAMPLE_BYTES = 200  # So many bytes are enough to recognise UTF-16 that has no byte order mark.
_DOS_END_OF_FILE = "\x1a"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def printable(text: str) -> str:
    """Escape a file name's bytes that are not UTF-8, as in `caf%E9`. No text file can hold them."""
    return re.sub("[\ud800-\udfff]", lambda found: f"%{ord(found[0]) & 0xFF:02X}", text)


def from_printable(text: str) -> str:
    """Undo `printable`. Python keeps such bytes of a name as lone surrogates, from U+DC80 on."""
    return re.sub("%([89A-F][0-9A-F])", lambda found: chr(0xDC00 + int(found[1], 16)), text)


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn any failure to read a file into one `InputError` that names it.

    Parsers raise all manner of errors on a damaged file. `what` is the format, as in "text".
    """
    try:
        if not path.is_file():
            cause = "is a folder, not a file" if path.is_dir() else "no such file"
            raise InputError(
                f"{path}: {cause}. A path in a scenario is relative to the scenario file."
            )
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make it readable.") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be {what}. Flatten it.") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"{path}: cannot be read as {what} ({detail}). Save it again.") from None


def check_text_size(path: Path, size: int) -> None:
    """Refuse a file whose text takes too many bytes."""
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"{path}: holds more than {MOST_TEXT_BYTES // 10**6} MB of text, uncompressed. "
            "Save the channels as .npz, .mat or HDF5."
        )


def check_array_size(path: Path, shape: Sequence[int], item_bytes: int = 8) -> None:
    """Refuse an array that is over the limit or would not fit in memory, before it is read."""
    size = math.prod(map(int, shape)) * max(item_bytes, 8)
    if size > MOST_ARRAY_BYTES:
        raise InputError(
            f"{path}: an array of shape {list(shape)} takes {size / 1e9:,.1f} GB, and the limit is "
            f"{MOST_ARRAY_BYTES // 10**9} GB. Save fewer draws in each file."
        )
    require_memory(str(path), size, "Save fewer draws in each file.")


def _uncompressed_bytes(path: Path) -> bytearray:
    """The content of a file, gzipped or not. It is read in pieces, to stop at the size limit."""
    with open(path, "rb") as file:
        is_gzipped = file.read(2) == _GZIP_SIGNATURE
        file.seek(0)
        check_text_size(path, path.stat().st_size)
        source = gzip.GzipFile(fileobj=file) if is_gzipped else file
        data = bytearray()
        while piece := source.read(_PIECE_BYTES):
            data += piece
            check_text_size(path, len(data))
    return data


def _unicode_encoding(data: bytearray) -> str:
    """The encoding that a byte order mark names, or else a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero.
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 4:
        return "utf-8-sig"
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def read_text(path: Path) -> str:
    """The file's text, gzipped or not, in any Unicode encoding or else in Windows-1252."""
    with reading(path, "text"):
        data = _uncompressed_bytes(path)
        try:
            text = data.decode(_unicode_encoding(data))
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path}: is neither text nor .mat, HDF5, .npy, .npz or .xlsx. Convert it."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
