"""The methods paragraph of a report: how a result was made, in words for a paper."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from napari_rpnn.settings import DEFAULTS, SLIDERS, Settings

CITATION = (
    'G. Guarino, M. Ciotola, G. Vivone and G. Scarpa, "Band-wise Hyperspectral Image Pansharpening using CNN Model '
    'Propagation", IEEE Transactions on Geoscience and Remote Sensing, doi:10.1109/TGRS.2023.3339337.'
)
_KEY_BANDS = (
    "a network, trained with supervision on simulated pairs, weighed linear detail-injection terms for a few key "
    "bands, and each band was made as a least-squares mix of those and of the sharp image, plus its own remainder"
)
_METHODS = {
    "rpnn": (
        "a variant of R-PNN (Guarino et al.). As published, the bands were fused in order of wavelength, each tuned "
        "without a reference under a spectral and a spatial loss from the state of the band before. Unlike the "
        f"published method, the network's weights were not tuned on the scene. Instead, {_KEY_BANDS}. Tuning "
        "adjusted each band's shift and blur, and β also set the strength of the detail"
    ),
    "rpnn-paper": (
        "R-PNN as published (Guarino et al.), in an independent implementation with its own pretrained weights: a "
        "three-layer network was tuned on each band in turn, without a reference, under a spectral and a spatial loss"
    ),
    "inject": f"the linear part of its variant of R-PNN (Guarino et al.), without tuning: {_KEY_BANDS}",
    "exp": "Lanczos-3 interpolation alone",
}
_EARLIER_DEFAULT = (
    "a variant of R-PNN (Guarino et al.). Unlike the published method, each band began from detail injection, a "
    "network that was trained on synthetic scenes corrected it, and only a few of its weights were tuned on the scene"
)
_SLIDERS_OF = {"rpnn": SLIDERS, "rpnn-paper": SLIDERS, "inject": ("sigma", "beta")}
_SYMBOLS = {"alpha": "α", "sigma": "σ", "beta": "β"}


def methods_paragraph(settings: Settings, sliders: list[dict[str, Any]], provenance: dict[str, Any]) -> str:
    """Describe a result. `sliders` are all that any of its bands was made under."""
    software = provenance.get("software")
    method = settings.method
    how = _METHODS.get(method, f"its implementation of the method {method}")
    if not software and method in ("rpnn", "inject"):  # Releases that recorded no version had another default.
        how = _EARLIER_DEFAULT if method == "rpnn" else "local detail injection and back-projection"
    sentences = [f"The cube was sharpened with {software or 'napari-rpnn (version 0.2.0 or earlier)'}, using {how}."]
    if method == "rpnn" and not any(of_band["alpha"] for of_band in sliders):
        sentences.append("Here tuning was turned off.")
    model = provenance.get("sensor_model")
    if model and model["report"]:
        sentences.append(_alignment(model, settings))
    values = {name: {of_band[name] for of_band in sliders} for name in _SLIDERS_OF.get(method, ())}
    used_sigmas = provenance.get("sigma")  # Unlike the sliders, these hold the ratio where sigma was left to it.
    if "sigma" in values and used_sigmas and all(used_sigmas):
        values["sigma"] = set(used_sigmas)
    named = [_slider(name, used) for name, used in values.items()] + _changed(settings)
    if named:
        sentences.append(f"The settings were {', '.join(named)}, and otherwise the defaults.")
    return " ".join(sentences)


def _alignment(model: dict[str, Any], settings: Settings) -> str:
    blur = f"a Gaussian blur with an MTF of {model['mtf_nyquist']:.2f} at Nyquist"
    shift = "a shift of {:z.2f} pixels down and {:z.2f} right".format(*model["shift"])
    if not model["matched"]:
        return f"The images could not be matched, so {blur} and {shift} were assumed."
    if settings.gain:
        blur += " (given)"
    if settings.shift:
        shift += " (given)"
    elif model["field"]:
        shift += " on average, varying over the scene"
    return f"The cube was related to the sharp image by {blur} and {shift}, measured from the pair unless given."


def _slider(name: str, values: set[Any]) -> str:
    """Give the values that the bands have of a slider, such as "β = 0.5 to 1 (by band)"."""
    symbol = _SYMBOLS[name]
    unit = " pixels" if name == "sigma" else ""
    if None in values:
        return f"{symbol} = the resolution ratio in pixels"
    if len(values) == 1:
        return f"{symbol} = {min(values):g}{unit}"
    return f"{symbol} = {min(values):g} to {max(values):g} (by band){unit}"


def _changed(settings: Settings) -> list[str]:
    """Name the other settings that differ from their defaults and bear on the pixels."""
    names = (spec.name for spec in fields(Settings) if spec.name not in (*SLIDERS, "method", "device"))
    values = {name: getattr(settings, name) for name in names}
    if settings.weights:
        values["weights"] = Path(settings.weights).name
    if settings.area:
        values["area"] = "a polygon" if settings.area.startswith("{") else Path(settings.area).name
    return [f"{name} = {value}" for name, value in values.items() if value != getattr(DEFAULTS, name)]
