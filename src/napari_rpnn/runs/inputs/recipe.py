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
from napari_rpnn.runs.inputs.images import as_path
from napari_rpnn.runs.inputs.study_area import area_file
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import DEFAULTS, SLIDERS, Settings, with_changes

SETTINGS_FORMAT = "napari-rpnn settings"
#: Version 3 added the study area, and `mask_unsaved`.
SETTINGS_VERSION = 3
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
        with atomic(as_path(path), overwrite) as temporary:
            temporary.write_text(to_json(self, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Recipe":
        """Read a settings file, or the settings inside an earlier export."""
        path = as_path(path)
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
    settings = with_changes(recipe.settings, changes)
    # They are taken from the settings, since the command line gives numbers as text.
    moved = {name: getattr(settings, name) for name in SLIDERS if name in changes}
    return replace(
        recipe,
        settings=settings,
        tuned={number: sliders | moved for number, sliders in recipe.tuned.items()},
        retuned={number: sliders | moved for number, sliders in recipe.retuned.items()},
        count=None if "bands" in changes else recipe.count,
        outline=None if "area" in changes else recipe.outline,
    )


def has_history(recipe: Recipe) -> bool:
    """Return whether the recipe holds more than settings, and the outline that one of them stands for."""
    return recipe != Recipe(recipe.settings, outline=recipe.outline)


def sliders_of(settings: Settings) -> Sliders:
    return {name: getattr(settings, name) for name in SLIDERS}


def final_sliders(recipe: Recipe, number: int) -> Sliders:
    """Return the sliders under which the band of this number in the input was last fused."""
    return sliders_of(recipe.settings) | recipe.tuned.get(number, {}) | recipe.retuned.get(number, {})


def portable(recipe: Recipe) -> Recipe:
    """Return the recipe without this machine's GPU, and with absolute paths to its weights and its study area."""
    settings = recipe.settings
    if settings.device != "cpu":
        settings = replace(settings, device="auto")
    if settings.weights and settings.weights != "none":
        settings = replace(settings, weights=str(Path(settings.weights).absolute()))
    if file := area_file(settings.area):
        settings = replace(settings, area=str(file))
    return replace(recipe, settings=settings)


def to_json(recipe: Recipe, indent: int | None = None) -> str:
    stored = {"format": SETTINGS_FORMAT, "version": SETTINGS_VERSION, **vars(recipe), "settings": vars(recipe.settings)}
    return json.dumps(stored, indent=indent)


def from_json(text: str, name: str) -> Recipe:
    """Parse a settings file's text. `name` labels it in error messages."""
    try:
        return _from_stored(json.loads(text))
    except InputError as error:
        raise InputError(f"{name}{_line_of(error, text)}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        if isinstance(error, json.JSONDecodeError) and text.lstrip().startswith(("{", '"')):
            raise InputError(f"{name} has {_describe_syntax_error(error)}.") from None
        raise InputError(f"{name} is not a settings file of napari-rpnn, or is damaged.") from None


def _from_stored(stored: Any) -> Recipe:
    """Check parsed JSON. A bad setting raises `InputError`, and a wrong structure whichever error it causes."""
    if "format" not in stored and stored.keys() & vars(DEFAULTS).keys():  # Settings alone, as typed by hand.
        return Recipe(with_changes(None, stored))
    if stored["format"] != SETTINGS_FORMAT:
        raise ValueError
    if stored["version"] > SETTINGS_VERSION:
        raise InputError(f"its format is version {stored['version']}, which needs a newer napari-rpnn.")
    settings = with_changes(None, dict(stored["settings"]))

    def by_band(key: str) -> dict[int, Sliders]:
        listed = stored.get(key, {})
        return {int(number): sliders_of(with_changes(settings, sliders)) for number, sliders in listed.items()}

    def optional_text(key: str) -> str | None:
        return str(stored[key]) if stored.get(key) else None

    wavelengths = stored.get("wavelengths")
    count = stored.get("count")
    if count is not None and not (isinstance(count, int) and count > 0):
        raise ValueError
    return Recipe(
        settings=settings,
        tuned=by_band("tuned"),
        retuned=by_band("retuned"),
        wavelengths=wavelengths and tuple(map(float, wavelengths)),
        count=count,
        inputs=optional_text("inputs"),
        mask=optional_text("mask"),
        mask_unsaved=bool(stored.get("mask_unsaved")),
        outline=_checked_outline(*stored["outline"]) if stored.get("outline") else None,
    )


def _checked_outline(file: str, text: str) -> tuple[str, str]:
    outline = shapely.from_wkt(text)
    if not (outline.is_valid and outline.area):
        raise ValueError
    return str(file), text


def _line_of(error: InputError, text: str) -> str:
    """Name the line of the setting that an error starts with or quotes, if a text of several lines has it once."""
    match = re.match(r"There is no setting named '(.*)'|(\w+)", str(error))
    lines = text.splitlines()
    if not match or len(lines) < 2:
        return ""
    setting = match[1] or match[2]
    found = [number for number, line in enumerate(lines, 1) if f'"{setting}"' in line]
    return f", line {found[0]}" if len(found) == 1 else ""


def _describe_syntax_error(error: json.JSONDecodeError) -> str:
    """Say where a text is not JSON. The parser meets a comma too many only at the bracket after it."""
    before = error.doc[: error.pos + 1].rstrip("]} \t\n")
    if before.endswith(",") and error.doc[len(before) :].lstrip().startswith(("]", "}")):
        line = before.count("\n") + 1
        where = f", before the bracket at line {error.lineno}" if error.lineno > line else ""
        return f"a comma too many at line {line}{where}"
    return f"a JSON syntax error at line {error.lineno}, column {error.colno}: {error.msg.removesuffix(' at')}"
