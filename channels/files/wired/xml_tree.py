"""Parsing XML into a tree without namespaces.

Entities are refused, so nothing is expanded or fetched.
"""

import gzip
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ....core.errors import InputError
from .topology import MOST_DEPTH, too_deep

_GZIP_MAGIC = b"\x1f\x8b"
_DECLARATION = re.compile(r"<\?xml[^>]{0,200}>")
_ENCODING = re.compile(r"""encoding\s*=\s*["']([\w.-]+)""")
_CUSTOM_ENTITY = re.compile(r"&(?!#|(amp|lt|gt|quot|apos);)\w{1,40};")


def _in_declared_encoding(path: Path, text: str) -> str:
    """Return the text after its declaration, decoded again if that names another encoding.

    A byte-order mark outranks the declaration, which editors leave as it was when they convert.
    """
    declaration = _DECLARATION.match(text)
    if not declaration:
        return text
    encoding = _ENCODING.search(declaration[0])
    if encoding and not encoding[1].lower().startswith("utf") and not text.isascii():
        data = path.read_bytes()  # Its size has been checked, also uncompressed.
        if data.startswith(_GZIP_MAGIC):
            data = gzip.decompress(data)
        data = data.lstrip()
        if data.startswith(b"<?xml"):
            text = data.decode(encoding[1])
    return text[text.index(">") + 1 :]


def read_xml(path: Path, text: str) -> Element:
    """Return the root element of `text`, which was read from `path`."""
    text = _in_declared_encoding(path, text)
    builder = TreeBuilder()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        """Open an element under its name without a namespace, unless it is nested too deep."""
        nonlocal depth
        depth += 1
        if depth > MOST_DEPTH:
            raise too_deep(path)
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_entities(
        name: str, system: str | None, public: str | None, has_subset: bool
    ) -> None:
        """Refuse a DOCTYPE with its own declarations, or whose document uses custom entities.

        Expat passes all four arguments, of which only `has_subset` matters.
        """
        if has_subset or _CUSTOM_ENTITY.search(text):
            raise InputError(
                f"{path}: has a DTD or entities of its own, which are never read. Remove them."
            )

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse_entities
    parser.Parse(text, True)
    return builder.close()
