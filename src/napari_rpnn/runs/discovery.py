"""Finding the scenes of a batch, in folders and in lists."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats import landsat
from napari_rpnn.formats.atomic import read_text

_IMAGES = (".he5", ".zip", ".mat", ".tif", ".tiff", ".hdr")
_LISTS = (".txt", ".csv", ".tsv", ".lst", ".list")
_ROLES = {
    "pan": r"pan(?:chromatic)?",
    "cube": r"hsi?|msi?|cube|hyperspectral|multispectral",
    "other": r"truth|gt|fused",
}


@dataclass(frozen=True)
class BatchScene:
    """One scene. Its result takes its `name`."""

    name: str
    hs: Path
    pan: Path | None = None
    wavelengths: Path | None = None


def find_scenes(sources: Iterable[Path], output: Path) -> list[BatchScene]:
    """The scenes in some folders, lists and products, with names that differ. `output` is not searched."""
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


def _job(hs: Path, pan: Path | None = None, wavelengths: Path | None = None) -> BatchScene:
    name = hs.name if hs.is_dir() else _role(hs)[1] or hs.parent.name
    return BatchScene(name, hs, pan, wavelengths)


def _role(path: Path) -> tuple[str, str]:
    """What a file's name says it is, and the rest of that name: ("pan", "milan") for milan_PAN.tif."""
    stem = re.sub(r"\.(img|dat|raw|bsq|bil|bip|he5)$", "", path.stem)
    for role, words in _ROLES.items():
        if match := re.search(rf"(?:^|[-_. ])(?:{words})(?=$|[-_. ])", stem, re.IGNORECASE):
            return role, (stem[: match.start()] + stem[match.end() :]).strip("-_. ")
    return "cube", stem


def _in_folder(folder: Path, output: Path, depth: int = 2) -> list[BatchScene]:
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".") and entry != output]
    images = [entry for entry in entries if entry.suffix.lower() in _IMAGES and entry.is_file()]
    if products := [bands for bands in landsat.scenes(folder).values() if len(bands) > 2]:
        if len(products) == 1:
            return [_job(folder)]
        return [
            BatchScene(entry.stem.removesuffix("_MTL"), entry)
            for entry in entries
            if entry.name.upper().endswith("MTL.TXT")
        ]
    tiffs = {name for image in images if image.suffix.lower().startswith(".tif") for name in (image.name, image.stem)}
    images = [image for image in images if image.suffix.lower() != ".hdr" or image.stem not in tiffs]
    pans = {_role(image)[1].lower(): image for image in images if _role(image)[0] == "pan"}
    cubes = [image for image in images if _role(image)[0] == "cube"]
    lone = next(iter(pans.values())) if len(pans) == len(cubes) == 1 else None
    jobs = [_job(cube, pans.get(_role(cube)[1].lower(), lone)) for cube in cubes]
    # A PAN without its cube becomes a scene that fails, so that it is not passed over in silence.
    jobs += [_job(pan) for pan in pans.values() if all(job.pan != pan for job in jobs)]
    for entry in entries:
        if depth and entry.is_dir() and entry.suffix != ".rpnn-run":
            jobs += _in_folder(entry, output, depth - 1)
    return jobs


def _in_list(path: Path) -> list[BatchScene]:
    """A line is HS, then PAN and a wavelength list if needed, with paths that count from the list's folder."""
    jobs: list[BatchScene] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (line := line.strip()) or line.startswith(("#", "sep=")):
            continue
        cells = [line]
        if not _exists(path.parent / line):
            delimiter = next((mark for mark in "\t;," if mark in line), " ")
            cells = [
                cell.strip() for cell in next(csv.reader([line[:20_000]], delimiter=delimiter, skipinitialspace=True))
            ]
        while cells and not cells[-1]:
            cells.pop()
        heading = not jobs and cells and not re.search(r"[./\\]", line) and not _exists(path.parent / cells[0])
        if not cells or heading:
            continue
        if len(cells) > 3 or not cells[0]:
            raise InputError(
                f"Line {number} of {path.name} must name a cube, and then at most a PAN and a wavelength list."
            )
        hs, *others = (path.parent / Path(cell).expanduser() if cell else None for cell in cells)
        jobs.append(_job(hs or path, *others))
    return jobs


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A line may be too long for a name.
        return False
