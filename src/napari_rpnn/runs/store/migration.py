"""Bringing the manifest of an older run to the present form, once, when it is loaded."""

from napari_rpnn.runs.inputs.recipe import Sliders, sliders_of
from napari_rpnn.runs.store.band_files import Records
from napari_rpnn.runs.store.manifest import Manifest, first_recipe
from napari_rpnn.scene.geolocation import Geolocation


def migrated(header: Manifest, records: Records) -> Manifest:
    """Return a manifest with every field of a new one. `begun_as` keeps the format in which its digest was taken."""
    located = Geolocation.in_degrees(header.get("control_points", ()))
    missing: Manifest = {
        "begun_as": header["version"] if "provenance" in header else 1,
        "sources": [],
        "provenance": {},
        "closing": {},
        "geolocation": located and vars(located),
        **dict.fromkeys(("acquired", "scale", "band_names", "colours")),
    }
    header = missing | {key: value for key, value in header.items() if key != "control_points"}
    return header | {"sliders": header.get("sliders") or _last_sliders(header, records)}


def _last_sliders(header: Manifest, records: Records) -> Sliders:
    """Return the sliders for the next band. Format 1 has only those of the last band that had none of its own."""
    recipe = first_recipe(header)
    free = [index for index in records if header["numbers"][index] not in recipe.tuned]
    last = max if recipe.settings.direction == "forward" else min
    return records[last(free)][0].sliders if free else sliders_of(recipe.settings)
