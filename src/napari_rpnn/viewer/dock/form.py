"""A control for every setting."""

import math
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit, Slider

from napari_rpnn.settings import DEFAULTS, SLIDERS, setting_rules
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.settings_model import as_text
from napari_rpnn.viewer.dock.buttons import enable_for

METHOD_TITLES = {
    "rpnn": "R-PNN (default)",
    "rpnn-paper": "R-PNN as published",
    "inject": "Detail injection (quick)",
    "exp": "Interpolation (EXP)",
    "gs": "Gram-Schmidt (GS)",
    "gsa": "Adaptive Gram-Schmidt (GSA)",
    "awlp": "Wavelets (AWLP)",
    "mtf-glp": "Laplacian pyramid (MTF-GLP)",
    "mf": "Morphological filters (MF)",
    "hyperpnn1": "HyperPNN1 (trains first)",
    "hyperpnn2": "HyperPNN2 (trains first)",
    "hspenet1": "HSpeNet1 (trains first)",
    "hspenet2": "HSpeNet2 (trains first)",
    "hypersharpening": "Hypersharpening",
}
_WAVELENGTHS = "One for each band, in nm or µm, or a file of them. Leave it empty to use the layer's own."


class SettingsForm:
    """Keeps `controls`, one for each setting by name and one for `wavelengths`, in step with the controller."""

    def __init__(self, controller: Controller) -> None:
        self._settings, self._selection = controller.settings, controller.selection
        self._devices: list[str] = []
        self.controls: dict[str, Any] = {name: self._make_control(name) for name in vars(DEFAULTS)}
        self.controls["wavelengths"] = LineEdit()
        self.controls["wavelengths"].native.setMaxLength(2**20)
        self._show(list(self.controls))
        for name, control in self.controls.items():
            about = _WAVELENGTHS if name == "wavelengths" else setting_rules(name)["about"]
            control.name, control.tooltip = name, about
            enable_for(controller, control, "anything" if name in SLIDERS else "configure")
            control.changed.connect(partial(self._settings.edit, name))
        self._settings.values_set.connect(self._show)
        self._selection.changed.connect(lambda: self._show(["sigma"]))  # Its default is the pair's ratio.

    def set_devices(self, devices: list[str]) -> None:
        self._devices = devices
        self._show(["device"])

    def _make_control(self, name: str) -> Any:
        rules, default = setting_rules(name), getattr(DEFAULTS, name)
        if name in SLIDERS:
            low, high = rules["slider"]
            if rules["kind"] is int:
                return Slider(min=low, max=high, value=low)
            return FloatSlider(min=low, max=high, step=0.05)
        if name == "device":
            return ComboBox(choices=self._device_choices)
        if "choices" in rules:
            titled = [(METHOD_TITLES.get(choice, choice), choice) for choice in rules["choices"]]
            return ComboBox(choices=[("automatic", "")] * (default is None) + titled)
        if rules["kind"] is bool:
            return CheckBox(text="")
        box = LineEdit()
        blank = "all" if name in ("bands", "pan_bands", "region") else "automatic"
        box.native.setPlaceholderText(as_text(default) or blank)
        return box

    def _device_choices(self, _: object) -> list[tuple[str, str]]:
        best = f"auto ({self._devices[0]})" if self._devices else "auto"
        names = dict.fromkeys(["auto", *self._devices, "cpu", self._settings.values["device"]])
        return [(best if name == "auto" else name, name) for name in names]

    def _show(self, names: list[str]) -> None:
        for name in names:
            control, value = self.controls[name], self._settings.values[name]
            with control.changed.blocked():
                if name in SLIDERS:
                    value = value if value is not None else self._selection.ratio or control.min
                    if value > control.max:
                        control.max = math.ceil(value)
                elif name == "device":
                    control.reset_choices()
                control.value = value if name in SLIDERS or isinstance(value, bool) else as_text(value)
        own = self._selection.raster.wavelengths if self._selection.raster else None
        hint = "type them, or choose a file" if own is None else f"the layer's: {own.min():.0f}–{own.max():.0f} nm"
        hint = "as loaded, if for this pair" if self._settings.loaded.wavelengths else hint
        self.controls["wavelengths"].native.setPlaceholderText(hint)
