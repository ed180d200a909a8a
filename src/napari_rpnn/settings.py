"""Every setting of a run, with its default, its range and its meaning."""

import json
import math
import numbers
import os
from dataclasses import dataclass, field, fields
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.presets import PRESETS

#: The names of the methods. `methods.registry` has the traits of each.
METHODS = (
    *("rpnn", "rpnn-paper", "inject", "exp", "gs", "gsa", "awlp", "mtf-glp", "mf"),
    *("hyperpnn1", "hyperpnn2", "hspenet1", "hspenet2", "hypersharpening"),
)
#: The settings that may differ from band to band.
SLIDERS = ("alpha", "sigma", "beta")
#: Water vapour leaves mostly noise in these ranges. `bands="no-absorption"` leaves them out.
ABSORPTION_NM = ((1320, 1490), (1778, 2033), (2465, math.inf))
_LONGEST_AREA = 1_000_000  # In characters. An export's record must hold it.
# The `count` of a setting that takes any number of values, up to a most that no useful network exceeds.
_ANY_COUNT = -1
_MOST_VALUES = 8


def _setting(default: Any, kind: type, about: str, *, count: int = 0, **rules: Any) -> Any:
    """Declare a field of one value of `kind`, or of `count` of them, within `limits` or `choices`."""
    return field(default=default, metadata={"kind": kind, "about": about, "count": count, **rules})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a pair is fused, with a field for each of the command line's settings. A bad value raises `InputError`."""

    method: str = _setting("rpnn", str, "How to fuse.", choices=METHODS)
    alpha: float = _setting(
        1.5,
        float,
        "The most that a band is tuned, in iterations per nm from the band before. 0 turns tuning off.",
        limits=(0, 100),
        slider=(0, 5),
    )
    sigma: int | None = _setting(
        None,
        int,
        "The window, in PAN pixels, over which a band is tied to the sharp image. The resolution ratio by default.",
        limits=(2, 96),
        slider=(2, 48),
    )
    beta: float = _setting(
        0.5,
        float,
        "The weight of the sharp image: 0 adds none of its detail, 0.5 is the most accurate, and more is sharper.",
        limits=(0, 100),
        slider=(0, 4),
    )
    bands: str | None = _setting(
        None,
        str,
        "The bands to fuse, by number from 1 or by wavelength: 1-20,35 or 450-900nm or no-absorption.",
    )
    region: tuple[int, int, int, int] | None = _setting(
        None,
        int,
        "The part to fuse, in PAN pixels from 0: top, left, height, width.",
        count=4,
        limits=(0, 10**6),
    )
    sensor: str | None = _setting(
        None, str, "The preset for the PAN's range and the nominal blur.", choices=tuple(PRESETS)
    )
    pan_range: tuple[float, float] | None = _setting(
        None, float, "The wavelengths that the PAN covers, in nm: from, to.", count=2, limits=(100, 20_000)
    )
    gain: float | None = _setting(
        None, float, "The cube's blur, as its MTF at Nyquist. Measured by default.", limits=(0.02, 0.95)
    )
    shift: tuple[float, float] | None = _setting(
        None,
        float,
        "The cube's misregistration, in PAN pixels: down, right. Measured by default.",
        count=2,
        limits=(-1000, 1000),
    )
    device: str = _setting("auto", str, "Where to compute: auto, cpu, cuda, cuda:N or mps.")
    precision: str = _setting(
        "auto",
        str,
        "auto lets the network use 16 bits on large scenes where the hardware has them.",
        choices=("auto", "float32"),
    )
    seed: int = _setting(0, int, "The same seed gives the same cube on the same CPU.", limits=(0, 2**32 - 1))
    weights: str | None = _setting(None, str, "A file of starting weights, or none for no pretraining.")
    direction: str = _setting(
        "forward", str, "The band order: forward is by ascending wavelength.", choices=("forward", "backward")
    )
    propagate: bool = _setting(True, bool, "Whether each band starts from the weights of the band before.")
    rho_max: float | None = _setting(
        None, float, "rpnn-paper: a constant target for the correlation. Estimated by default.", limits=(0, 1)
    )
    widths: tuple[int, ...] = _setting(
        (48, 32), int, "rpnn-paper: the channels of each hidden layer.", count=_ANY_COUNT, limits=(1, 256)
    )
    residual: bool = _setting(True, bool, "rpnn-paper: whether EXP is added to the network's output.")
    pan_bands: str | None = _setting(
        None, str, "The sharp image's bands to use, by number from 1, wavelength or name: 1-3 or B02,B11."
    )
    image: str | None = _setting(
        None, str, "The image to take from a NetCDF or HDF5 file of several: its number from 1, or its variable's name."
    )
    calibrate: bool = _setting(
        False, bool, "Whether the counts of Landsat, Hyperion, WorldView or Pleiades are scaled by their metadata."
    )
    area: str | None = _setting(
        None,
        str,
        "The ground to fuse: a GeoJSON, shapefile, GeoPackage or KML file, or west,south,east,north in degrees or in "
        "map units.",
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if value is not None or spec.default is not None:
                object.__setattr__(self, spec.name, _checked(spec.name, value, spec.metadata))
        if self.pan_range and self.pan_range[0] >= self.pan_range[1]:
            raise InputError(f"pan_range must run from low to high, not {self.pan_range}.")


def setting_rules(name: str) -> Any:
    """Return a setting's `about`, and its `limits`, `slider` range or `choices` where it has them."""
    return Settings.__dataclass_fields__[name].metadata


def with_changes(base: Settings | None, changes: dict[str, Any]) -> Settings:
    """Return `base` with the user's changes applied, and refuse unknown names."""
    if unknown := sorted(set(changes) - set(Settings.__dataclass_fields__)):
        raise InputError(f"There is no setting named {unknown[0]!r}.")
    return Settings(**{**vars(base or DEFAULTS), **changes})


def _checked(name: str, value: Any, rules: Any) -> Any:
    """Return a value as its setting keeps it. Numbers may be given as text, as the command line gives them."""
    if name == "area":
        return _area_text(value)
    if rules["count"]:
        return _numbers(name, value, rules)
    if rules["kind"] in (int, float):
        return _number(name, value, rules)
    if name == "image" and isinstance(value, numbers.Integral):
        value = str(value)
    elif isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, rules["kind"]):
        raise InputError(f"{name} must be {'text' if rules['kind'] is str else 'true or false'}, not {value!r}.")
    if "choices" in rules and value not in rules["choices"]:
        raise InputError(f"{name} must be one of {', '.join(rules['choices'])}, not {value!r}.")
    return value


def _area_text(value: Any) -> str:
    """Return a path, a box or anything with `__geo_interface__` as text, which a settings file can hold."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    try:
        shapes = getattr(value, "__geo_interface__", value)
        if isinstance(shapes, dict):
            text = _geojson(shapes, getattr(value, "crs", None))
        elif not isinstance(text, str | bytes) and len(text) == 4:
            text = ",".join(str(float(edge)) for edge in text)
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
        text = None
    if not (isinstance(text, str) and text.strip()):
        raise InputError(f"area must be a vector file, four numbers or a polygon, not {value!r:.80}.")
    if len(text) > _LONGEST_AREA:
        raise InputError("area has too many corners for a setting: save it as a file, and name that.")
    return text.strip()


def _geojson(shapes: dict[str, Any], crs: Any) -> str:
    """Return some shapes as GeoJSON without their attributes, and with the `crs` that GeoPandas keeps apart."""
    if crs:
        shapes = {**shapes, "crs": {"type": "name", "properties": {"name": crs.to_wkt()}}}
    if "features" in shapes:
        bare = [{"type": "Feature", "geometry": feature["geometry"]} for feature in shapes["features"]]
        shapes = {**shapes, "features": bare}
    return json.dumps(shapes, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def _numbers(name: str, value: Any, rules: Any) -> tuple[float, ...]:
    items = value.split(",") if isinstance(value, str) else value
    given = len(items) if hasattr(items, "__len__") else 0
    if rules["count"] == _ANY_COUNT and not 1 <= given <= _MOST_VALUES:
        raise InputError(f"{name} takes 1 to {_MOST_VALUES} numbers, not {value!r}.")
    if rules["count"] not in (_ANY_COUNT, given):
        raise InputError(f"{name} takes {rules['count']} numbers, not {value!r}.")
    return tuple(_number(name, item, rules) for item in items)


def _number(name: str, value: Any, rules: Any) -> float:
    low, high = rules["limits"]
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high or rules["kind"](number) != number:
        kind = "a whole number" if rules["kind"] is int else "a number"
        raise InputError(f"{name} must be {kind} from {low} to {high}, not {value!r}.")
    return rules["kind"](number)


DEFAULTS = Settings()
