"""A control for every setting, and the recipe that they describe."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit, Slider
from qtpy.QtCore import QObject, Signal

from napari_rpnn.runs.recipe import Recipe, Sliders, changed_recipe
from napari_rpnn.settings import SLIDERS, Settings, setting_rules
from napari_rpnn.viewer.dock.layout import tip

SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β"}
_DEFAULTS = vars(Settings())


class Form(QObject):
    """The controls of `Settings`, by name.

    The values are held here and not in the controls, so that a loaded one keeps digits that a slider lacks.
    """

    sliders_moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        #: The recipe that was loaded, which knows of the bands that departed from its settings.
        self.loaded = Recipe()
        self._values = dict(_DEFAULTS)
        self._devices: list[str] = []
        self._ratio: int | None = None
        self.controls: dict[str, Any] = {name: self._control(name) for name in _DEFAULTS}
        for name, control in self.controls.items():
            control.name, control.tooltip = name, tip(setting_rules(name)["about"])
            self._show(name)
            control.changed.connect(partial(self._edited, name))

    @property
    def sliders(self) -> Sliders:
        return {name: self._values[name] for name in SLIDERS}

    def recipe(self) -> Recipe:
        """What the controls say now. A value that cannot be used raises `InputError`."""
        before = vars(self.loaded.settings)
        return changed_recipe(
            self.loaded, {name: value for name, value in self._values.items() if value != before[name]}
        )

    def load(self, recipe: Recipe) -> None:
        self.loaded = recipe
        self.set(**vars(recipe.settings))

    def set(self, **values: Any) -> None:
        """Change settings by name, as if the user had."""
        self._values |= values
        for name in values:
            self._show(name)
        if values.keys() & SLIDERS:
            self.sliders_moved.emit()

    def reset(self) -> None:
        """Put the sliders back, for every band."""
        self.loaded = replace(self.loaded, tuned={}, retuned={}, count=None)
        self.set(**{name: _DEFAULTS[name] for name in SLIDERS})

    def offer_devices(self, devices: list[str]) -> None:
        self._devices = devices
        self._show("device")

    def know_ratio(self, ratio: int | None) -> None:
        """Show σ at the pair's ratio, which is its default."""
        self._ratio = ratio
        self._show("sigma")

    def _control(self, name: str) -> Any:
        rules, default = setting_rules(name), _DEFAULTS[name]
        if name in SLIDERS:
            low, high = rules["slider"]
            if rules["kind"] is int:
                return Slider(min=low, max=high, value=low)
            return FloatSlider(min=low, max=high, step=0.05)
        if name == "device":
            return ComboBox(choices=self._device_choices)
        if "choices" in rules:
            return ComboBox(choices=[("automatic", "")] * (default is None) + [(c, c) for c in rules["choices"]])
        if rules["kind"] is bool:
            return CheckBox(text="")
        box = LineEdit()
        box.native.setPlaceholderText(spelled(default) or ("all" if name in ("bands", "region") else "automatic"))
        return box

    def _device_choices(self, _: object) -> list[tuple[str, str]]:
        best = f"auto ({self._devices[0]})" if self._devices else "auto"
        names = dict.fromkeys(["auto", *self._devices, "cpu", self._values["device"]])
        return [(best if name == "auto" else name, name) for name in names]

    def _show(self, name: str) -> None:
        control, value = self.controls[name], self._values[name]
        with control.changed.blocked():
            if name in SLIDERS:
                value = value if value is not None else self._ratio or control.min
                if value > control.max:
                    control.max = math.ceil(value)
            elif name == "device":
                control.reset_choices()
            control.value = value if name in SLIDERS or isinstance(value, bool) else spelled(value)

    def _edited(self, name: str, value: Any) -> None:
        if isinstance(value, str):
            value = value.strip() or _DEFAULTS[name]
        self._values[name] = round(value, 6) if isinstance(value, float) else value
        if name in SLIDERS:
            self.sliders_moved.emit()


def spelled(value: object) -> str:
    """A setting as it is typed."""
    return "" if value is None else ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)


def summary(settings: Settings) -> str:
    """Such as "rpnn, β 2": the method, and the sliders that were moved."""
    moved = [name for name in SLIDERS if getattr(settings, name) != _DEFAULTS[name]]
    return ", ".join([settings.method, *(f"{SYMBOLS[name]} {getattr(settings, name):g}" for name in moved)])
