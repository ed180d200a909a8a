"""One pair's settings and wavelengths as the controls show them, and the recipe that they describe."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn import formats
from napari_rpnn.runs.inputs.recipe import Recipe, Sliders, changed_recipe, has_history, sliders_of
from napari_rpnn.settings import DEFAULTS, SLIDERS, Settings

SLIDER_SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β"}
#: The settings that act when a file is opened, and so before there is a pair.
ON_OPENING = ("image", "calibrate")
_BLANK = {"wavelengths": "", **vars(DEFAULTS)}


class SettingsModel:
    """The value of each setting, by name. Holding them apart from the controls keeps digits that a slider lacks.

    `on_change` is given the names of those that changed, and whether their own control changed them.

    Attributes:
        values: As they were set or typed, and not yet checked. Among them is the text of the box for `wavelengths`.
        loaded: The recipe that was loaded. Its history applies only to the pair whose fingerprint it has.
        notes: What a run should say of the loaded recipe.
    """

    def __init__(self, on_change: Callable[[list[str], bool], object]) -> None:
        self._on_change = on_change
        self.values: dict[str, Any] = dict(_BLANK)
        self.loaded = Recipe()
        self.notes: tuple[str, ...] = ()

    @property
    def sliders(self) -> Sliders:
        return {name: self.values[name] for name in SLIDERS}

    @property
    def edited(self) -> bool:
        return self.values != _BLANK

    def recipe(self) -> Recipe:
        """Return the settings with any loaded history. A value that cannot be used raises `InputError`."""
        before = vars(self.loaded.settings)
        changes = {name: self.values[name] for name in before if self.values[name] != before[name]}
        return changed_recipe(self.loaded, changes)

    def set(self, **values: Any) -> None:
        """Change settings by name, and have their controls show them."""
        self.values |= values
        self._on_change(list(values), False)

    def edit(self, name: str, value: Any) -> None:
        """Take a value from its control. Blank text means the default."""
        if isinstance(value, str):
            value = value.strip() or _BLANK[name]
        self.values[name] = round(value, 6) if isinstance(value, float) else value
        if name == "wavelengths":
            self._forget(wavelengths=None)
        self._on_change([name], True)

    def load(self, recipe: Recipe, *, checked: bool = True, notes: tuple[str, ...] = ()) -> None:
        """Take a recipe. Its wavelengths count as typed once it is `checked` against the pair."""
        self.loaded = replace(recipe, wavelengths=None) if checked else recipe
        self.notes = notes
        typed = {"wavelengths": as_text(recipe.wavelengths)} if checked and recipe.wavelengths else {}
        self.set(**vars(recipe.settings), **typed)

    def reset_sliders(self) -> None:
        """Set the sliders to their defaults, for every band, and forget a loaded band count and mask."""
        self._forget(tuned={}, retuned={}, count=None, mask=None, mask_unsaved=False)
        self.set(**sliders_of(DEFAULTS))

    def typed_wavelengths(self) -> np.ndarray | Path | None:
        """Return the wavelengths that were typed, in nm, or the file that was named."""
        if not (text := self.values["wavelengths"]):
            return None
        # pathlib would raise for a long list of numbers, as a file name that is too long.
        is_file = os.path.isfile(text)  # noqa: PTH113
        if is_file or any(mark in text for mark in "/\\") or text.lower().endswith((".txt", ".csv", ".hdr")):
            return Path(text).expanduser()
        return formats.parse_wavelengths(text)

    def _forget(self, **history: Any) -> None:
        """Blank some of the loaded history, and the notes on it once none is left."""
        self.loaded = replace(self.loaded, **history)
        if not (has_history(self.loaded) or self.values["wavelengths"]):
            self.notes = ()


def as_text(value: object) -> str:
    """Format a setting as a user would type it."""
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    return "" if value is None else str(value)


def short_description(settings: Settings) -> str:
    """Name the method and the sliders that differ from their defaults, as in "rpnn, β 2"."""
    moved = [name for name in SLIDERS if getattr(settings, name) != getattr(DEFAULTS, name)]
    return ", ".join([settings.method, *(f"{SLIDER_SYMBOLS[name]} {getattr(settings, name):g}" for name in moved)])
