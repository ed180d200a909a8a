"""A control for every setting."""

import math
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit, Slider
from napari.layers import Labels, Shapes

from napari_rpnn.settings import DEFAULTS, SLIDERS, setting_rules
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.pair import Pair
from napari_rpnn.viewer.control.settings_model import ON_OPENING, as_text
from napari_rpnn.viewer.dock.buttons import enable_for, show_value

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
_LAYERS = {
    "cube": "The layer with the bands to sharpen.",
    "pan": "The sharp image of the same area: a PAN, RGB, or up to 16 bands.",
    "mask": "Labels, shapes or an image that is not 0 on ground to leave out, as clouds.",
    "truth": "A reference cube at the PAN's resolution. Blank takes the file's own, if any.",
}


class SettingsForm:
    """Keeps `controls` in step with the pair in view: one for each setting, its `wavelengths` and its layers."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._devices: list[str] = []
        self.controls: dict[str, Any] = {
            name: self._make_control(name) for name in vars(DEFAULTS) if name not in ON_OPENING
        }
        self.controls["wavelengths"] = LineEdit()
        for name in ("wavelengths", "area"):
            self.controls[name].native.setMaxLength(2**20)
        self._settings = list(self.controls)
        for name, control in self.controls.items():
            control.name = name
            control.tooltip = _WAVELENGTHS if name == "wavelengths" else setting_rules(name)["about"]
            control.changed.connect(partial(self._edit, name))
            enable_for(controller, control, "anything" if name in SLIDERS else "configure")
        for name, about in _LAYERS.items():
            picker = ComboBox(name=name, choices=self._layer_choices, nullable=True, tooltip=about)
            picker.changed.connect(partial(self._pick, name))
            self.controls[name] = enable_for(controller, picker, "start")
        controller.pairs.settings_changed.connect(lambda names, by_control: self._show([] if by_control else names))
        controller.pairs.changed.connect(self._show_pair)
        self._show_pair()

    def set_devices(self, devices: list[str]) -> None:
        self._devices = devices
        self._show(["device"])

    def default(self, slider: str) -> float:
        """Return a slider's default, which for sigma is the pair's ratio."""
        return getattr(DEFAULTS, slider) or self._controller.pair.ratio or self.controls[slider].min

    def _edit(self, name: str, value: object) -> None:
        self._controller.pair.settings.edit(name, value)

    def _pick(self, name: str, layer: Any) -> None:
        if name in ("mask", "truth"):
            setattr(self._controller.pair, name, layer)
        self._controller.pairs.pick(self.controls["cube"].value, self.controls["pan"].value)

    def _layer_choices(self, box: Any) -> list[tuple[str, object]]:
        layers = self._controller.pairs.images
        if box.name == "mask":
            layers = [layer for layer in self._controller.viewer.layers if isinstance(layer, Labels | Shapes)] + layers
        return [(layer.name, layer) for layer in layers]

    def _make_control(self, name: str) -> Any:
        rules = setting_rules(name)
        default = getattr(DEFAULTS, name)
        if name in SLIDERS:
            low, high = rules["slider"]
            if rules["kind"] is int:
                return Slider(min=low, max=high, value=low)
            return FloatSlider(min=low, max=high, step=0.05)
        if name == "device":
            return ComboBox(choices=self._device_choices)
        if "choices" in rules:
            titled = [(METHOD_TITLES.get(choice, choice), choice) for choice in rules["choices"]]
            return ComboBox(choices=[("automatic", ""), *titled] if default is None else titled)
        if rules["kind"] is bool:
            return CheckBox(text="")
        box = LineEdit()
        blank = "all" if name in ("bands", "pan_bands", "region", "area") else "automatic"
        box.native.setPlaceholderText(as_text(default) or blank)
        return box

    def _device_choices(self, _: object) -> list[tuple[str, str]]:
        best = f"auto ({self._devices[0]})" if self._devices else "auto"
        names = dict.fromkeys(["auto", *self._devices, "cpu", self._controller.pair.settings.values["device"]])
        return [(best if name == "auto" else name, name) for name in names]

    def _show_pair(self) -> None:
        for name in _LAYERS:
            layer = getattr(self._controller.pair, name)
            show_value(self.controls[name], layer if layer in self._controller.viewer.layers else None)
        self._show(self._settings)

    def _show(self, names: list[str]) -> None:
        pair = self._controller.pair
        for name in self.controls.keys() & names:
            control = self.controls[name]
            value = pair.settings.values[name]
            if name in SLIDERS:
                value = self.default(name) if value is None else value
                with control.changed.blocked():
                    control.max = max(math.ceil(value), setting_rules(name)["slider"][1])
            elif isinstance(control, LineEdit) and value == getattr(DEFAULTS, name, None):
                value = None  # The placeholder shows it.
            show_value(control, value if name in SLIDERS or isinstance(value, bool) else as_text(value))
        self.controls["wavelengths"].native.setPlaceholderText(_wavelengths_hint(pair))


def _wavelengths_hint(pair: Pair) -> str:
    if pair.settings.loaded.wavelengths:
        return "as loaded, if for this pair"
    if not pair.raster or pair.raster.wavelengths is None:
        return "type them, or choose a file"
    return f"the layer's: {pair.raster.wavelengths.min():.0f}–{pair.raster.wavelengths.max():.0f} nm"
