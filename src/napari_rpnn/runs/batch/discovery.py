"""Finding the scenes of a batch, in folders and in lists."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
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
from napari_rpnn.formats.products.hyperion import ALI, HYPERION, find_ali_pan
from napari_rpnn.formats.products.landsat import LANDSAT, landsat_scenes
from napari_rpnn.formats.products.pleiades import PLEIADES
from napari_rpnn.formats.products.vendor import Vendor
from napari_rpnn.formats.products.worldview import WORLDVIEW
from napari_rpnn.runs.batch.lists import LIST_SUFFIXES, scenes_in_list
from napari_rpnn.runs.batch.scenes import BatchScene, named_scene
from napari_rpnn.runs.store.folder import FOLDER_SUFFIX

_PICTURES = (".png", ".jpg", ".jpeg")
_DEPTH = 2  # How many levels of folders below a source are searched.
_NOT_SEARCHED = (FOLDER_SUFFIX, ".data")  # A run's working folder, and the bands of a SNAP product.


def find_scenes(sources: Iterable[Path], output: Path) -> list[BatchScene]:
    """Return the scenes in some folders, lists and products, with names that differ. `output` is not searched."""
    scenes: list[BatchScene] = []
    for source in (source.resolve() for source in sources):
        if not source.exists():
            raise InputError(f"{source} does not exist.")
        if source == output.resolve():
            raise InputError(f"{source} holds the scenes, so choose another folder for the results.")
        if source.is_dir():
            found = _in_folder(source, output.resolve())
        elif source.suffix.lower() in LIST_SUFFIXES:
            found = scenes_in_list(source)
        else:
            found = [named_scene(source)]
        if not found:
            raise InputError(f"{source} holds no scene.")
        scenes += found
    return _with_distinct_names(list(dict.fromkeys(scenes)))


def _with_distinct_names(scenes: list[BatchScene]) -> list[BatchScene]:
    """Add to names that clash their folder, and then their suffix. Case is ignored, as some disks ignore it."""
    for longer in (
        lambda scene: f"{scene.hs.parent.name}-{scene.name}",
        lambda scene: scene.name + scene.hs.suffix.replace(".", "-"),
    ):
        counts = Counter(scene.name.lower() for scene in scenes)
        scenes = [replace(scene, name=longer(scene)) if counts[scene.name.lower()] > 1 else scene for scene in scenes]
    for name, count in Counter(scene.name.lower() for scene in scenes).items():
        if count > 1:
            raise InputError(f"{count} scenes would share the result {name}: fuse them in separate batches.")
    return scenes


def _is_sharp(path: Path) -> bool:
    return role_of(path)[0] in ("pan", "sharp")


def _in_folder(folder: Path, output: Path, depth: int = _DEPTH) -> list[BatchScene]:
    vendor = vendor_of(folder)
    if vendor and (vendor is not LANDSAT or any(len(bands) > 2 for bands in landsat_scenes(folder).values())):
        return _in_product(folder, vendor)
    if kind_of(folder) == "image" or _is_order(folder):
        return [named_scene(folder)]
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".") and entry != output]
    pictures = [entry for entry in entries if entry.suffix.lower() in _PICTURES and _is_sharp(entry)]
    images = [
        image for image in list_images(folder) if not (is_ancillary(image) or vendor_by_download(image.name) is ALI)
    ]
    scenes = _paired(images, pictures)
    for entry in entries:
        if depth and entry.is_dir() and entry.suffix not in _NOT_SEARCHED:
            scenes += _in_folder(entry, output, depth - 1)
    # Beside one cube that has no sharp image, a product such as Sentinel-2 is that image.
    sharp = [scene for scene in scenes if scene.hs.parent == folder and _gives(scene.hs) == "sharp"]
    alone = [scene for scene in scenes if scene.hs.parent == folder and scene not in sharp and not _has_pan(scene)]
    if len(sharp) == len(alone) == 1:
        return [replace(scene, pan=sharp[0].hs) if scene in alone else scene for scene in scenes if scene not in sharp]
    return scenes


def _is_order(folder: Path) -> bool:
    """Check for a folder whose subfolders hold a tiled cube and its PAN, as an order of WorldView or Pleiades does."""
    with suppress(InputError):
        found = without_companions(find_inside(folder, depth=2))[0]
        subfolders = {entry.parent for entry in found}
        return len(subfolders) == 2 and all(vendor_of(entry) in (WORLDVIEW, PLEIADES) for entry in found)
    return False


def _in_product(folder: Path, vendor: Vendor) -> list[BatchScene]:
    """Return the scenes of a vendor's folder, which is one unless it holds the metadata files of several."""
    metadata_files = vendor.scenes(folder)
    if len(metadata_files) > 1:
        return [named_scene(file) for file in metadata_files]
    if vendor is HYPERION:
        places = [folder.parent, *(place for place in sorted(folder.parent.glob("EO1A*")) if place.is_dir())]
        candidates = (find_ali_pan(folder.name, place) for place in places)
        return [named_scene(folder, next(filter(None, candidates), None))]
    if vendor is ALI:  # It is the PAN of another scene.
        return []
    if vendor.gives == "sharp":  # A cube may lie among the band files that are to sharpen it.
        named = {image: role_of(image) for image in list_images(folder)}
        cubes = [image for image, (role, rest) in named.items() if role == "cube" and rest != image.stem]
        return [replace(scene, pan=folder) for scene in _paired(cubes, [])] or [named_scene(folder)]
    pans = [image for image in list_images(folder) if _is_sharp(image)] if vendor.gives == "cube" else []
    return [named_scene(folder, pans[0] if len(pans) == 1 else None)]


def _paired(images: list[Path], pictures: list[Path]) -> list[BatchScene]:
    """Pair the images of one folder by their names. The detectors of a scene are one cube, unless it is there whole."""
    pans: dict[str, Path] = {}
    cubes: dict[tuple[str, str], list[Path]] = {}
    for image in sorted([*images, *pictures], key=lambda image: role_of(image)[0] != "pan"):
        role, rest = ("cube", image.stem) if _gives(image) == "cube" else role_of(image)
        if role in ("pan", "sharp"):
            pans.setdefault(rest.lower(), image)
        elif role == "cube":
            group = "" if detector_of(image) else image.name
            cubes.setdefault((rest.lower(), group), []).append(image)
    lone = next(iter(pans.values())) if len(pans) == len(cubes) == 1 else None
    scenes = []
    for (rest, _), parts in sorted(cubes.items()):
        whole = [part for part in parts if detector_of(part) == "full"]
        first, *more = whole[:1] or sorted(parts, key=lambda part: detector_of(part) != "vnir")
        scenes.append(named_scene(first, pans.get(rest, lone), more=more))
    # A PAN without its cube becomes a scene that fails, so that it is not passed over in silence.
    used = {scene.pan for scene in scenes}
    return scenes + [named_scene(pan) for pan in pans.values() if pan not in pictures and pan not in used]


def _gives(path: Path) -> str | None:
    """Return whether a vendor's folder, archive or file is a "cube", a "sharp" image or a "pair"."""
    vendor = vendor_of(path) or (vendor_by_download(path.name) if path.is_file() else None)
    return vendor.gives if vendor else None


def _has_pan(scene: BatchScene) -> bool:
    if scene.pan:
        return True
    if gives := _gives(scene.hs):
        return gives == "pair"
    return scene.hs.suffix.lower() in (".mat", ".h5")  # Such a file may hold both.
