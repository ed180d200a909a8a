"""Hyperspectral pansharpening with R-PNN.

The names in `__all__` are the public API. Every module below this one is private. Importing the package loads
neither torch nor Qt, and each name is loaded when it is first used, so that `--help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_rpnn.api import (
        assess,
        check,
        compare,
        fuse,
        overall_accuracy,
        pansharpen,
        pansharpen_stream,
        pretrain,
        report,
        spectra,
        spectral_index,
    )
    from napari_rpnn.data.samples import load_sample
    from napari_rpnn.errors import InputError, ResultWarning
    from napari_rpnn.events import Band, Iteration, Progress
    from napari_rpnn.formats import read
    from napari_rpnn.notices import Notice
    from napari_rpnn.quality.inspection import (
        BandQuality,
        band_correlation,
        band_map,
        band_quality,
        composite,
        spectrum,
    )
    from napari_rpnn.quality.preview import Preview, preview, sweep
    from napari_rpnn.quality.verdict import Verdict
    from napari_rpnn.runs.inputs.recipe import Recipe
    from napari_rpnn.runs.run import Run
    from napari_rpnn.scene.raster import Product, Raster
    from napari_rpnn.settings import METHODS, Settings

__version__ = "0.3.0"
__all__ = [
    "METHODS", "Band", "BandQuality", "InputError", "Iteration", "Notice", "Preview", "Product", "Progress", "Raster",
    "Recipe", "ResultWarning", "Run", "Settings", "Verdict", "assess", "band_correlation", "band_map", "band_quality",
    "check", "compare", "composite", "fuse", "load_sample", "overall_accuracy", "pansharpen", "pansharpen_stream",
    "pretrain", "preview", "read", "report", "spectra", "spectral_index", "spectrum", "sweep",
]  # fmt: skip
_HOMES = (
    "errors", "settings", "events", "scene.raster", "data.samples", "formats", "runs.inputs.recipe", "runs.run", "api",
    "quality.preview", "quality.inspection",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
