"""Finding the scenes of a batch, in folders and in lists."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.detect import (
    detector_of,
    find_inside,
    is_ancillary,
    kind_of,
    list_images,
    role_of,
    vendor_by_download,
    vendor_of,
    without_companions,
)
from napari_rpnn.formats.io.text import list_lines, read_text
from napari_rpnn.formats.products.hyperion import ALI, HYPERION, find_ali_pan
from napari_rpnn.formats.products.landsat import LANDSAT, landsat_scenes
from napari_rpnn.formats.products.pleiades import PLEIADES
from napari_rpnn.formats.products.vendor import Vendor
from napari_rpnn.formats.products.worldview import WORLDVIEW

_LISTS = (".txt", ".csv", ".tsv", ".lst", ".list")
_PICTURES = (".png", ".jpg", ".jpeg")
#: The titles of a list's columns, without punctuation and without a word such as "file".
_TITLES = {
    "cube": r"hsi?|msi?|cube|hyperspectral|multispectral|vnir|swir\d?",
    "pan": r"pan(chromatic)?|sharp|rgb|ortho(photo)?|s2|sentinel2",
    "wavelengths": r"wavelengths?(list)?|wvl|wl",
}


@dataclass(frozen=True)
class BatchScene:
    """One scene. Its result takes its `name`. `more` are further files, to be sorted with `hs` and `pan` by size."""

    name: str
    hs: Path
    pan: Path | None = None
    wavelengths: Path | None = None
    more: tuple[Path, ...] = ()


def find_scenes(sources: Iterable[Path], output: Path) -> list[BatchScene]:
    """Return the scenes in some folders, lists and products, with names that differ. `output` is not searched."""
    jobs: list[BatchScene] = []
    for source in (source.resolve() for source in sources):
        if not source.exists():
            raise InputError(f"{source} does not exist.")
        if source == output.resolve():
            raise InputError(f"{source} holds the scenes, so choose another folder for the results.")
        if source.is_dir():
            found = _in_folder(source, output.resolve())
        else:
            found = _in_list(source) if source.suffix.lower() in _LISTS else [_job(source)]
        if not found:
            raise InputError(f"{source} holds no scene.")
        jobs += found
    jobs = list(dict.fromkeys(jobs))
    # Compared without case, since some disks do.
    for longer in (
        lambda job: f"{job.hs.parent.name}-{job.name}",
        lambda job: job.name + job.hs.suffix.replace(".", "-"),
    ):
        counts = Counter(job.name.lower() for job in jobs)
        jobs = [replace(job, name=longer(job)) if counts[job.name.lower()] > 1 else job for job in jobs]
    for name, count in Counter(job.name.lower() for job in jobs).items():
        if count > 1:
            raise InputError(f"{count} scenes would share the result {name}: fuse them in separate batches.")
    return jobs


def _job(hs: Path, pan: Path | None = None, wavelengths: Path | None = None, more: Iterable[Path] = ()) -> BatchScene:
    name = hs.name.removesuffix(".SAFE") if hs.is_dir() else role_of(hs)[1] or hs.parent.name
    return BatchScene(name, hs, pan, wavelengths, tuple(more))


def _is_sharp(path: Path) -> bool:
    return role_of(path)[0] in ("pan", "sharp")


def _in_folder(folder: Path, output: Path, depth: int = 2) -> list[BatchScene]:
    vendor = vendor_of(folder)
    if vendor and (vendor is not LANDSAT or any(len(bands) > 2 for bands in landsat_scenes(folder).values())):
        return _in_product(folder, vendor)
    if kind_of(folder) == "image" or _is_order(folder):
        return [_job(folder)]
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".") and entry != output]
    pictures = [entry for entry in entries if entry.suffix.lower() in _PICTURES and _is_sharp(entry)]
    images = [
        image for image in list_images(folder) if not (is_ancillary(image) or vendor_by_download(image.name) is ALI)
    ]
    jobs = _paired(images, pictures)
    below = [entry for entry in entries if entry.is_dir() and entry.suffix not in (".rpnn-run", ".data")]
    jobs += [job for entry in below if depth for job in _in_folder(entry, output, depth - 1)]
    # Beside one cube that has no sharp image, a product such as Sentinel-2 is that image.
    sharp = [job for job in jobs if job.hs.parent == folder and _gives(job.hs) == "sharp"]
    alone = [job for job in jobs if job.hs.parent == folder and job not in sharp and not _has_pan(job)]
    if len(sharp) == len(alone) == 1:
        return [replace(job, pan=sharp[0].hs) if job in alone else job for job in jobs if job not in sharp]
    return jobs


def _is_order(folder: Path) -> bool:
    """Check for a folder whose subfolders hold a tiled cube and its PAN, as an order of WorldView or Pleiades does."""
    with suppress(InputError):
        found = without_companions(find_inside(folder, depth=2))[0]
        return len({entry.parent for entry in found}) == 2 and all(
            vendor_of(entry) in (WORLDVIEW, PLEIADES) for entry in found
        )
    return False


def _in_product(folder: Path, vendor: Vendor) -> list[BatchScene]:
    """Return the scenes of a vendor's folder, which is one unless it holds the metadata files of several."""
    if len(scenes := vendor.scenes(folder)) > 1:
        return [_job(file) for file in scenes]
    if vendor is HYPERION:
        places = [folder.parent, *(place for place in sorted(folder.parent.glob("EO1A*")) if place.is_dir())]
        return [_job(folder, next(filter(None, (find_ali_pan(folder.name, place) for place in places)), None))]
    if vendor is ALI:  # It is the PAN of another scene.
        return []
    if vendor.gives == "sharp":  # A cube may lie among the band files that are to sharpen it.
        named = {image: role_of(image) for image in list_images(folder)}
        cubes = [image for image, (role, rest) in named.items() if role == "cube" and rest != image.stem]
        return [replace(job, pan=folder) for job in _paired(cubes, [])] or [_job(folder)]
    pans = [image for image in list_images(folder) if _is_sharp(image)] if vendor.gives == "cube" else []
    return [_job(folder, pans[0] if len(pans) == 1 else None)]


def _paired(images: list[Path], pictures: list[Path]) -> list[BatchScene]:
    """Pair the images of one folder by their names. The detectors of a scene are one cube, unless it is there whole."""
    pans: dict[str, Path] = {}
    cubes: dict[tuple[str, str], list[Path]] = {}
    for image in sorted([*images, *pictures], key=lambda image: role_of(image)[0] != "pan"):
        role, rest = ("cube", image.stem) if _gives(image) == "cube" else role_of(image)
        if role in ("pan", "sharp"):
            pans.setdefault(rest.lower(), image)
        elif role == "cube":
            cubes.setdefault((rest.lower(), "" if detector_of(image) else image.name), []).append(image)
    lone = next(iter(pans.values())) if len(pans) == len(cubes) == 1 else None
    jobs = []
    for (rest, _), parts in sorted(cubes.items()):
        whole = [part for part in parts if detector_of(part) == "full"]
        first, *more = whole[:1] or sorted(parts, key=lambda part: detector_of(part) != "vnir")
        jobs.append(_job(first, pans.get(rest, lone), more=more))
    # A PAN without its cube becomes a scene that fails, so that it is not passed over in silence.
    return jobs + [_job(pan) for pan in pans.values() if pan not in pictures and all(job.pan != pan for job in jobs)]


def _gives(path: Path) -> str | None:
    """Return whether a vendor's folder, archive or file is a "cube", a "sharp" image or a "pair"."""
    vendor = vendor_of(path) or (vendor_by_download(path.name) if path.is_file() else None)
    return vendor.gives if vendor else None


def _has_pan(job: BatchScene) -> bool:
    return bool(job.pan) or (_gives(job.hs) or ("pair" if job.hs.suffix.lower() in (".mat", ".h5") else "")) == "pair"


def _in_list(path: Path) -> list[BatchScene]:
    """Read a list of scenes, with paths relative to its folder. Untitled columns are cube, PAN and wavelengths."""
    jobs: list[BatchScene] = []
    roles = list[str]()
    delimiter = None
    for number, line in enumerate(list_lines(read_text(path), path.name), 1):
        if not (line := line.strip(" ")).strip() or line.startswith(("#", "sep=")):
            continue
        mark = delimiter or _delimiter(line)
        row = (
            [line]
            if _exists(path.parent / line)
            else next(csv.reader([line[:20_000]], delimiter=mark, skipinitialspace=True))
        )
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        paths = re.search(r"[/\\]|\.\w", line) or (cells[0] and _exists(path.parent / cells[0]))
        if not (jobs or paths or roles):  # The titles, or a heading above them.
            roles = _column_roles(cells)
            delimiter = mark if roles and len(cells) > 1 else None
            continue
        named: dict[str, list[Path]] = {role: [] for role in (*_TITLES, "")}
        for role, cell in zip(roles or _TITLES, cells, strict=False):
            named[role] += [path.parent / Path(cell).expanduser()] if cell and role else []
        if any(cells[len(roles or _TITLES) :]) and "" not in roles:
            raise InputError(
                f"Line {number} of {path.name} has more cells than a cube, a PAN and a wavelength list: "
                "give the columns titles, such as hs, pan and note."
            )
        if not named["cube"]:
            raise InputError(f"Line {number} of {path.name} names no cube: its column is the first, or is titled hs.")
        pan, wavelengths = (next(iter(named[role]), None) for role in ("pan", "wavelengths"))
        jobs.append(_job(named["cube"][0], pan, wavelengths, named["cube"][1:] + named["pan"][1:]))
    return jobs


def _delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((mark for mark in "\t;," if mark in unquoted), " ")


def _column_roles(titles: list[str]) -> list[str]:
    """Return each column's role, or "" for one to pass over. Return none where no title is known."""
    words = [re.sub(r"[\W_]|file(name)?|path|image", "", title.lower()) for title in titles]
    roles = [next((role for role, known in _TITLES.items() if re.fullmatch(known, word)), "") for word in words]
    if not any(roles):
        return []
    return roles if "cube" in roles or roles[0] else ["cube", *roles[1:]]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A line may be too long for a name.
        return False
