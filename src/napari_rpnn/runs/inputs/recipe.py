"""The settings file, which records how to reproduce a cube and is embedded in every export."""

import json
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import shapely

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.formats.io.text import read_text
from napari_rpnn.runs.inputs.study_area import area_file
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import DEFAULTS, SLIDERS, Settings, with_changes

#: Version 3 added the study area, and `mask_unsaved`.
SETTINGS_FORMAT, SETTINGS_VERSION = "napari-rpnn settings", 3
PathLike = str | os.PathLike[str]
#: Values of alpha, sigma and beta, by name.
Sliders = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """Settings, which suit any scene, and the history of one run, which applies to its own inputs alone.

    Attributes:
        settings: What holds for every band, unless it is listed below.
        tuned: The sliders under which a band was tuned and propagated, by its number in the input.
        retuned: The sliders under which a band was then fused again, with no effect on later bands.
        wavelengths: The wavelengths in nm, where the user gave them.
        count: How many bands were finished, where the run was stopped early.
        inputs: A fingerprint of the pair that `tuned`, `retuned`, `wavelengths`, `count` and `mask` belong to.
            With None they apply to any pair.
        mask: The path of the mask, where the user gave one as a file, or "none" to ignore the product's own.
        mask_unsaved: Whether the run had a mask that was no file, and so must be given again.
        outline: The path of the study area's file, and what it held when the run began: WKT, in the (col, row) of
            the PAN. For the same `inputs` that takes the place of the file, until `area` is given again.
    """

    settings: Settings = field(default_factory=Settings)
    tuned: dict[int, Sliders] = field(default_factory=dict)
    retuned: dict[int, Sliders] = field(default_factory=dict)
    wavelengths: tuple[float, ...] | None = None
    count: int | None = None
    inputs: str | None = field(default=None, compare=False)
    mask: str | None = None
    mask_unsaved: bool = False
    outline: tuple[str, str] | None = None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a settings file."""
        with atomic(path, overwrite) as temporary:
            temporary.write_text(to_json(self, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Recipe":
        """Read a settings file, or the settings inside an earlier export."""
        path = Path(path)
        if path.suffix.lower() == ".json" or (not formats.claims(path) and not _is_image(path)):
            return from_json(read_text(path), path.name)
        if not (text := formats.read(path).cube.recipe):
            raise InputError(f"{path.name} holds no settings: it was not exported by napari-rpnn.")
        return from_json(text, path.name)


def recipe_of(raster: Raster) -> Recipe:
    """Return the recipe of an export, or the defaults for any other image."""
    return from_json(raster.recipe, raster.name) if raster.recipe else Recipe()


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff", ".mat", ".img", ".hdr")


def as_recipe(settings: "Settings | Recipe | PathLike | None", changes: dict[str, Any]) -> Recipe:
    """Convert a caller's `settings` to a recipe, and apply the keyword arguments that override it."""
    if settings is None or isinstance(settings, Settings):
        return Recipe(with_changes(settings, changes))
    return changed_recipe(settings if isinstance(settings, Recipe) else Recipe.load(settings), changes)


def changed_recipe(recipe: Recipe, changes: dict[str, Any]) -> Recipe:
    """Return the recipe with some settings changed. A changed slider holds for every band."""
    sliders = {name: value for name, value in changes.items() if name in SLIDERS}
    tuned, retuned = (
        {n: of_band | sliders for n, of_band in bands.items()} for bands in (recipe.tuned, recipe.retuned)
    )
    count = None if "bands" in changes else recipe.count
    outline = None if "area" in changes else recipe.outline
    settings = with_changes(recipe.settings, changes)
    return replace(recipe, settings=settings, tuned=tuned, retuned=retuned, count=count, outline=outline)


def has_history(recipe: Recipe) -> bool:
    """Return whether the recipe holds more than settings, and the outline that one of them stands for."""
    return recipe != Recipe(recipe.settings, outline=recipe.outline)


def sliders_of(settings: Settings) -> Sliders:
    return {name: getattr(settings, name) for name in SLIDERS}


def portable(recipe: Recipe) -> Recipe:
    """Return the recipe without this machine's GPU, and with absolute paths to its weights and its study area."""
    settings = recipe.settings
    weights = settings.weights if settings.weights in (None, "none") else str(Path(str(settings.weights)).absolute())
    device = "cpu" if settings.device == "cpu" else "auto"
    area = str(file) if (file := area_file(settings.area)) else settings.area
    return replace(recipe, settings=replace(settings, device=device, weights=weights, area=area))


def to_json(recipe: Recipe, indent: int | None = None) -> str:
    stored = {"format": SETTINGS_FORMAT, "version": SETTINGS_VERSION, **vars(recipe), "settings": vars(recipe.settings)}
    return json.dumps(stored, indent=indent)


def from_json(text: str, name: str) -> Recipe:
    """Parse a settings file's text. `name` labels it in error messages."""
    try:
        stored = json.loads(text)
        if "format" not in stored and stored.keys() & vars(DEFAULTS).keys():  # Settings alone, as typed by hand.
            return Recipe(with_changes(None, stored))
        if stored["format"] != SETTINGS_FORMAT:
            raise ValueError
        if stored["version"] > SETTINGS_VERSION:
            raise InputError(f"its format is version {stored['version']}, which needs a newer napari-rpnn.")
        settings = with_changes(None, dict(stored["settings"]))
        tuned, retuned = (
            {
                int(number): sliders_of(with_changes(settings, of_band))
                for number, of_band in stored.get(key, {}).items()
            }
            for key in ("tuned", "retuned")
        )
        wavelengths = stored.get("wavelengths")
        count = stored.get("count")
        inputs, mask = (str(stored[key]) if stored.get(key) else None for key in ("inputs", "mask"))
        if count is not None and not (isinstance(count, int) and count > 0):
            raise ValueError
        listed = wavelengths and tuple(map(float, wavelengths))
        outline = _checked_outline(*stored["outline"]) if stored.get("outline") else None
        return Recipe(settings, tuned, retuned, listed, count, inputs, mask, bool(stored.get("mask_unsaved")), outline)
    except InputError as error:
        raise InputError(f"{name}{_line_of(error, text)}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        if isinstance(error, json.JSONDecodeError) and text.lstrip().startswith(("{", '"')):
            raise InputError(f"{name} has {_slip(error)}.") from None
        raise InputError(f"{name} is not a settings file of napari-rpnn, or is damaged.") from None


def _checked_outline(file: str, text: str) -> tuple[str, str]:
    if not ((outline := shapely.from_wkt(text)).is_valid and outline.area):
        raise ValueError
    return str(file), text


def _line_of(error: InputError, text: str) -> str:
    """Name the line of the setting that an error starts with or quotes, if a text of several lines has it once."""
    key = re.match(r"There is no setting named '(.*)'|(\w+)", str(error))
    lines = text.splitlines()
    found = [number for number, line in enumerate(lines, 1) if key and f'"{key[1] or key[2]}"' in line]
    return f", line {found[0]}" if len(found) == 1 < len(lines) else ""


def _slip(error: json.JSONDecodeError) -> str:
    """Say where a text is not JSON. The parser meets a comma too many only at the bracket after it."""
    before = error.doc[: error.pos + 1].rstrip("]} \t\n")
    if before.endswith(",") and error.doc[len(before) :].lstrip().startswith(("]", "}")):
        line = before.count("\n") + 1
        where = f", before the bracket at line {error.lineno}" if error.lineno > line else ""
        return f"a comma too many at line {line}{where}"
    return f"a JSON syntax error at line {error.lineno}, column {error.colno}: {error.msg.removesuffix(' at')}"
