"""Finding and parsing ENVI headers, which also accompany TIFF files and serve as lists of wavelengths."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.storage import first_bytes
from napari_rpnn.formats.io.text import decode_text, read_text
from napari_rpnn.formats.metadata.labels import COLOURS, names_in
from napari_rpnn.formats.metadata.units import BandMetadata, from_labels, parse_bands
from napari_rpnn.scene.geolocation import RPC_COEFFICIENTS, RPC_LISTS, RPC_NUMBERS, Geolocation

Header = dict[str, str]
#: The suffixes of files that share a stem with an ENVI header without being its data.
NON_DATA_SUFFIXES = (
    ".txt", ".csv", ".json", ".xml", ".sta", ".ovr", ".prj", ".pdf", ".wvl", ".dim", ".zip", ".tar", ".png", ".jpg",
    ".jpeg", ".jp2", ".vrt", ".npy", ".mat", ".he5", ".h5", ".nc", ".npz", ".ntf", ".nitf", ".pix", ".ers", ".gpkg",
    ".webp", ".bmp", ".gif", ".j2k",
)  # fmt: skip
_ALIASES = {"wavelengths": "wavelength", "wavelength unit": "wavelength units", "byteorder": "byte order"}


def is_header(text: str) -> bool:
    return bool(re.match(r"\s*(;.*\n\s*)*ENVI\s", text, re.IGNORECASE))


def parse_header(text: str, name: str) -> Header:
    """Parse a header into its non-empty values, without their braces, by lower-case key."""
    if not is_header(text):
        raise InputError(f"{name} is not an ENVI header: it does not start with the word ENVI.")
    header = {}
    lines = [line.strip() for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith(";")]
    lines.reverse()  # So that `pop` takes the next.
    while lines:
        key, equals, value = (part.strip() for part in lines.pop().partition("="))
        if not equals:
            continue
        key = " ".join(key.lower().replace("_", " ").split())
        if not value and lines and lines[-1].startswith("{"):
            value = lines.pop()
        if value.startswith("{"):
            parts = [value[1:]]
            while "}" not in parts[-1]:
                if not lines:
                    raise InputError(f"{name} is truncated: its list {key[:40]!r} has no closing brace.")
                parts.append(lines.pop())
            value = "\n".join(parts).rpartition("}")[0]
        else:
            value = value.partition(";")[0]  # A comment may follow.
        if value.strip():
            header[_ALIASES.get(key, key)] = value.strip()
    return header


def read_header(path: Path) -> Header:
    return parse_header(read_text(path), path.name)


def list_items(value: str) -> list[str]:
    """Split a list of numbers into its items, as text."""
    return re.sub(r";.*", "", value).replace(",", " ").split()


def header_bands(header: Header, name: str, count: int) -> BandMetadata:
    """Return the wavelengths, FWHM and bad-band flags that a header gives for `count` bands."""
    centres, fwhm, good = (list_items(header.get(key, "")) for key in ("wavelength", "fwhm", "bbl"))
    bands = parse_bands(name, count, centres, header.get("wavelength units"), fwhm, good)
    labels = [label for label in header.get("band names", "").split(",") if label.strip()]
    return bands.otherwise(from_labels(name, labels)) if len(labels) == count else bands


def header_names(header: Header, count: int) -> tuple[str, ...] | None:
    labels = header.get("band names", "").split(",")
    return names_in(labels) if len(labels) == count else None


def header_colours(header: Header, count: int) -> tuple[str, ...] | None:
    """Return the colour of each band, from the three that are shown by default."""
    shown = dict(zip(list_items(header.get("default bands", "")), COLOURS, strict=False))
    colours = tuple(shown.get(str(number), "") for number in range(1, count + 1))
    return colours if set(colours) >= set(COLOURS) else None


def header_geolocation(header: Header) -> Geolocation | None:
    """Return the control points of `geo points` and the model of `rpc info`. A faulty list is passed over."""
    located = None
    with contextlib.suppress(ValueError):
        col, row, north, east = np.array(list_items(header.get("geo points", "")), float).reshape(-1, 4).T
        located = Geolocation.in_degrees(np.transpose([row - 1, col - 1, east, north]))  # ENVI counts from 1.
    with contextlib.suppress(ValueError):
        terms = np.array(list_items(header.get("rpc info", "")), float)
        numbers, lists = np.split(terms, [len(RPC_NUMBERS)])
        lists = lists[: len(RPC_LISTS) * RPC_COEFFICIENTS].reshape(len(RPC_LISTS), RPC_COEFFICIENTS)
        rpcs = dict(zip(RPC_NUMBERS, numbers.tolist(), strict=True))
        rpcs |= dict(zip(RPC_LISTS, lists.tolist(), strict=True))
        located = replace(located or Geolocation(), rpcs=rpcs)
    return located


def find_headers(data: Path) -> list[Path]:
    """List the ENVI headers that may describe a data file, the likeliest first."""
    found = find_beside(data, f"{data.name}.hdr", f"{data.stem}.hdr")
    return [path for path in found if is_header(decode_text(first_bytes(path)))]
