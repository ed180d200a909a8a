"""What a run's header holds, and what follows from it and the bands' records: its recipe and its result's metadata."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import napari_rpnn
from napari_rpnn.notices import notices_to_dict, stored_notices
from napari_rpnn.runs.inputs.identity import same_pair
from napari_rpnn.runs.inputs.recipe import Recipe, from_json, portable, sliders_of, to_json
from napari_rpnn.runs.store.band_files import Records
from napari_rpnn.runs.store.folder import HEADER_FILE, RUN_FORMAT
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Grid, Raster, take_bands, with_geolocation
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import union

RUN_VERSION = 3
Manifest = dict[str, Any]


def new_manifest(scene: Scene, recipe: Recipe, sources: list[str], provenance: dict[str, Any]) -> Manifest:
    """Describe a run that begins. `sources` are the paths that open its inputs again."""
    top, left = scene.origin
    per_band = {key: getattr(scene, key) for key in ("numbers", "usable", "wavelengths", "fwhm")}
    return {
        "format": RUN_FORMAT,
        "version": RUN_VERSION,
        "begun_as": RUN_VERSION,
        "recipe": json.loads(to_json(portable(recipe))),
        "sources": sources,
        "files": provenance["inputs"],
        "digest": provenance["digest"],
        "provenance": provenance,
        "shape": scene.shape,
        "origin": scene.origin,
        "grid": scene.grid and asdict(scene.grid),
        "geolocation": scene.geolocation and vars(scene.geolocation.window(top, left)),
        "band_names": scene.band_names,
        "colours": scene.colours,
        "acquired": scene.acquired,
        "scale": scene.scale,
        "sliders": sliders_of(recipe.settings),
        "closing": {},
        **{key: None if values is None else values.tolist() for key, values in per_band.items()},
    }


def first_recipe(header: Manifest) -> Recipe:
    """Return the recipe under which the run began."""
    return from_json(json.dumps(header["recipe"]), HEADER_FILE)


def final_recipe(header: Manifest, records: Records) -> Recipe:
    """Return the recipe that makes the finished bands again."""
    start = first_recipe(header)
    numbers = header["numbers"]
    usual = sliders_of(start.settings)
    return replace(
        start,
        tuned={numbers[i]: made[0].sliders for i, made in records.items() if made[0].sliders != usual},
        retuned={numbers[i]: made[-1].sliders for i, made in records.items() if len(made) > 1},
        count=len(records) if len(records) < len(numbers) else None,
    )


def models_of_bands(header: Manifest, records: Records) -> list[dict[str, Any]]:
    """List the number, wavelength, shift and blur of each finished band."""
    numbers = header["numbers"]
    wavelengths = header["wavelengths"]
    return [
        {"number": numbers[index], "wavelength": wavelengths and wavelengths[index], **made[-1].model}
        for index, made in sorted(records.items())
        if made[-1].model
    ]


def provenance_of(header: Manifest, records: Records) -> dict[str, Any]:
    """Return the inputs, the software, the date, each band's sigma, the sensor model, and all notices."""
    provenance = {"inputs": header["files"], "digest": header["digest"], **header["provenance"]}
    newest = [records[index][-1] for index in sorted(records)]
    parts = (provenance, *map(vars, newest), header["closing"])
    provenance |= notices_to_dict([notice for part in parts for notice in stored_notices(part)])
    provenance |= {
        "sources": header["sources"],
        "software": f"napari-rpnn {napari_rpnn.__version__}",
        "created": datetime.now(UTC).date().isoformat(),  # Without the time, a resumed run gives the same file.
    }
    ratio = provenance.pop("default_sigma", None)
    provenance["ratio"] = ratio
    provenance["sigma"] = [record.sliders["sigma"] or ratio for record in newest]
    if "sensor_model" in provenance:
        provenance["sensor_model"] = {**provenance["sensor_model"], "bands": models_of_bands(header, records)}
    return provenance


def result_raster(header: Manifest, records: Records, read: Callable[[int, slice, slice], np.ndarray]) -> Raster:
    """Return the finished bands with all that an export keeps. `read` takes a band's index in the run."""
    usable = np.array(header["usable"])
    whole = Raster(
        LazyCube(header["shape"], read),
        "the fused cube",
        files=tuple(map(Path, header["files"])),
        wavelengths=header["wavelengths"] and np.array(header["wavelengths"]),
        fwhm=header["fwhm"] and np.array(header["fwhm"]),
        bad=None if usable[sorted(records)].all() else ~usable,
        grid=header["grid"] and Grid(tuple(header["grid"]["transform"]), header["grid"]["crs"]),
        recipe=to_json(final_recipe(header, records)),
        provenance=provenance_of(header, records),
        acquired=header["acquired"],
        scale=header["scale"] and tuple(header["scale"]),
        band_names=header["band_names"],
        colours=header["colours"],
    )
    return take_bands(with_geolocation(whole, Geolocation.from_dict(header["geolocation"])), sorted(records))


def covers(header: Manifest, other: Manifest, bands: Records) -> bool:
    """Return whether a run has the same inputs as an `other`, and spans its area and its finished `bands`."""
    finished = {other["numbers"][index] for index in bands}
    area = _window_of(header)
    return (
        same_pair(first_recipe(header), first_recipe(other))
        and finished <= set(header["numbers"])
        and union(area, _window_of(other)) == area
    )


def _window_of(header: Manifest) -> Window:
    """Return where a run's result lies on the sharp image."""
    top, left = header["origin"]
    _, height, width = header["shape"]
    return slice(top, top + height), slice(left, left + width)
