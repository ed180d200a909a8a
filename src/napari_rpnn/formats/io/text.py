"""Reading text as people and programs save it: in any common encoding, as CSV, XML or JSON."""

import codecs
import json
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import reading

MAX_TEXT_BYTES = 16 << 20
#: The most lines in a list of wavelengths or of scenes.
MAX_LIST_LINES = 20_000
_QUOTED_CELL = re.compile(r"""(?:^|(?<=[,;\t])) *"(?:[^"]|""){0,10000}+" *(?=[,;\t]|$)""", re.MULTILINE)


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a text file in UTF-8, UTF-16, UTF-32 or Latin-1, with or without a BOM. Lines end in a newline."""
    path = Path(path)
    with reading(path.name):
        if path.is_dir():
            raise InputError(f"{path} is a folder, and a text file is needed.")
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    text = decode_text(data)
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path.name} is not a text file: save it as plain text or CSV.")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path.name} is too large for a text file: the limit is {MAX_TEXT_BYTES >> 20} MB.")
    return text


def decode_text(data: bytes) -> str:
    """Decode text by its BOM, or else by guessing the encoding from its bytes."""
    start = data[:400].rstrip(b"\0")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif start.count(0) > len(start) // 4:  # In UTF-16, every other byte of Latin letters and digits is 0.
        order = "le" if start[1::2].count(0) > start[::2].count(0) else "be"
        text = data.decode(f"utf-16-{order}", "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")  # Latin-1, with the letters that Windows adds to it.
    text = text.replace("\ufeff", "")  # Files that were joined have a BOM each.
    text = re.sub(r"\r*\n|\r", "\n", text)
    return text.rstrip("\0\x1a")  # Padding, and the end mark of DOS.


def list_lines(text: str, name: str) -> list[str]:
    """Split a typed list into lines, each with a whole row of CSV.

    A line break in a quoted cell becomes a space. Blank lines follow its row, so that later lines keep their numbers.
    """
    if text.count("\n") > MAX_LIST_LINES:
        raise InputError(f"{name} has more than {MAX_LIST_LINES:,} lines, which is the limit for a list.")
    marked = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    lines = []
    for row in marked.splitlines():
        lines.append(row.replace("\0", " "))
        lines += [""] * row.count("\0")
    return lines


def read_xml(path: Path) -> ElementTree.Element:
    """Parse an XML file, and drop the namespaces from its tags."""
    with reading(path.name):
        root = ElementTree.parse(path).getroot()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is damaged: it is not JSON.") from error
