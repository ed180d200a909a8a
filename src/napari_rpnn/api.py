"""The functions that do a whole job in one call."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from napari_rpnn.derived.indices import make_index
from napari_rpnn.derived.results import Result
from napari_rpnn.derived.spectra import tabulate_plots
from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Event, Work, complete, observe
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.methods.registry import COMPARED
from napari_rpnn.quality.extras import Extras
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.runs.inputs.images import Image, as_path, path_of
from napari_rpnn.runs.inputs.loading import Inputs, Wavelengths, load_inputs
from napari_rpnn.runs.inputs.recipe import PathLike, Recipe
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.to_file import fuse_to_file
from napari_rpnn.scene.raster import Raster
from napari_rpnn.settings import Settings, with_changes

AnySettings = Settings | Recipe | PathLike | None


def pansharpen(
    hs: Image,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    settings: AnySettings = None,
    mask: Image = None,
    **changes: Any,
) -> np.ndarray:
    """Fuse a cube with its PAN, in memory.

    Args:
        hs: The cube, as an array of (band, row, col), a path or a `Raster`. Nodata is NaN or masked.
        pan: The PAN likewise, of (row, col), or a sharp image of up to 16 bands, unless `hs` holds both. Either
            may be a list of paths, which are stacked.
        wavelengths: Numbers in nm or um, or a file of them, in place of the cube's own.
        settings: `Settings`, a `Recipe`, a settings file or an earlier export.
        mask: Nonzero on ground to leave out, which takes no part in any estimate and is only interpolated. A path or
            `Raster` may have any grid and CRS; an array has the (row, col) of the cube or of the PAN. A product's
            own cloud layer is added to it, and `"none"` turns that off.
        changes: Any setting by name, such as `method="gsa"` or `beta=1.0`.

    Returns:
        float32 of shape (band, row, col) on the PAN's grid, in the input's units and order of bands.
    """
    inputs = load_inputs(hs, pan, wavelengths, settings, changes, mask)
    numbers = sorted(inputs.scene.numbers[inputs.order].tolist())
    cube = np.empty((len(numbers), *inputs.scene.shape[1:]), np.float32)

    def place(event: Event) -> None:
        if isinstance(event, Band):
            cube[numbers.index(event.number)] = event.image

    complete(observe(_fuse_in_memory(inputs), place))
    return cube


def pansharpen_stream(
    hs: Image,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    settings: AnySettings = None,
    mask: Image = None,
    **changes: Any,
) -> Iterator[Event]:
    """Pansharpen one band at a time, yielding `Notice`, `Progress`, `Iteration` and `Band` events."""
    return _fuse_in_memory(load_inputs(hs, pan, wavelengths, settings, changes, mask))


def fuse(
    hs: Image,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    output: PathLike,
    format: str | None = None,
    dtype: str = "float32",
    overwrite: bool = False,
    resume: bool = False,
    compress: bool = False,
    overviews: bool = False,
    with_sharp: bool = False,
    error: PathLike | None = None,
    report: PathLike | None = None,
    settings: AnySettings = None,
    mask: Image = None,
    **changes: Any,
) -> None:
    """Fuse a pair of any size into a file, as the command `fuse` does. The other arguments are `pansharpen`'s.

    Args:
        output: The file to write.
        format: geotiff, cog, vrt (compact), stack, envi or mat; by default told by the suffix.
        dtype: float32, uint16 or int16.
        overwrite: Whether to replace an earlier output, or an unfinished run toward it.
        resume: Whether to go on from an unfinished run.
        compress: Whether to compress a GeoTIFF, without loss.
        overviews: Whether to add to a GeoTIFF the reduced copies that a GIS draws when zoomed out.
        with_sharp: Whether to stack the sharp image's own bands with the fused ones, by wavelength.
        error: A further file, for the predicted standard error of each pixel as float32.
        report: A further file, for the page that `report` writes.
    """
    target = Output(as_path(output), format, dtype, overwrite, compress, overviews, with_sharp)
    extras = Extras(path_of(error), path_of(report))
    extras.check_names(target)
    inputs = load_inputs(hs, pan, wavelengths, settings, changes, mask)
    complete(fuse_to_file(inputs, target, resume, extras))


def check(
    hs: Image | Run,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    settings: AnySettings = None,
    mask: Image = None,
    **changes: Any,
) -> Verdict:
    """Say how well a pair can be sharpened, by Wald's protocol on a sample of it. The arguments are `pansharpen`'s.

    `hs` may also be a `Run`, which need not have started.
    """
    from napari_rpnn.quality.checking import check_fusion, check_inputs

    if isinstance(hs, Run):
        return complete(check_fusion(hs.fusion, with_changes(hs.settings, changes)))
    return complete(check_inputs(load_inputs(hs, pan, wavelengths, settings, changes, mask)))


def report(
    result: Image | Run,
    hs: Image = None,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    output: PathLike,
    overwrite: bool = False,
) -> None:
    """Write one HTML page on a result: pictures, its error, a verdict, all notices and a methods paragraph.

    Args:
        result: An export, or a `Run` with some finished bands.
        hs: With `pan`, the pair of an export that was made from arrays, or whose files have moved.
        output: The page to write.
        overwrite: Whether to replace an earlier page.
    """
    from napari_rpnn.quality.reporting import report_of_export, report_of_run

    if isinstance(result, Run):
        complete(report_of_run(result, as_path(output), overwrite))
    else:
        complete(report_of_export(result, hs, pan, wavelengths, as_path(output), overwrite))


def spectra(
    result: Image | Run,
    points: PathLike,
    *,
    output: PathLike | None = None,
    radius: float = 0,
    crs: str | int | None = None,
    error: Image = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """Read the spectra at field plots. A polygon gives the mean of its pixels.

    Args:
        result: An export, any other image, or a `Run` with some finished bands.
        points: A GeoJSON, shapefile, GeoPackage or KML file, or a CSV with names and coordinates.
        output: A CSV file to write the table to.
        radius: In metres. The pixels whose centres are this near to a point are averaged.
        crs: The EPSG code of plots whose file states none. By default they are in degrees, or on the result's map.
        error: The result's exported error. By default it is found beside the result, or computed from the pair.
        overwrite: Whether to replace an earlier table.

    Returns:
        A row for each plot and band, ready for `pandas.DataFrame`: `name`, `longitude`, `latitude`, `x`, `y`,
        `band`, `wavelength` in nm, `value`, `error`, `pixels` and `notice`. What is unknown is NaN.
    """
    file = path_of(points)
    if file is None:
        raise InputError(f"points must name a file, not be a {type(points).__name__}: save the plots as a CSV, say.")
    return complete(tabulate_plots(Result(result, error), file, radius, crs, path_of(output), overwrite))


def spectral_index(
    result: Image | Run,
    name: str | tuple[float, float] = "ndvi",
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Raster:
    """Return an index as a raster of one band on the result's grid, computed where it is read.

    Args:
        result: An export, any other image with wavelengths, or a `Run` that has finished the bands that are needed.
        name: ndvi, ndre, ndwi, mndwi, ndmi, nbr, pri, savi or evi; or two wavelengths in nm, for (a - b) / (a + b).
        output: A file to write it to.
        overwrite: Whether to replace an earlier file.
    """
    target = None if output is None else Output(as_path(output), overwrite=overwrite)
    return complete(make_index(Result(result).raster, name, target))


def assess(
    fused: Image | Run,
    hs: Image = None,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    truth: Image = None,
    border: int = 0,
) -> dict[str, float]:
    """Score a fused cube against its inputs, under the sensor model that is measured from them.

    Args:
        fused: A path, an array or a `Raster`; or a `Run`, which needs no `hs` and `pan`.
        truth: The cube that a perfect method would give, if there is one.
        border: How many PAN pixels to leave out at each edge.

    Returns:
        `d_lambda`, `d_s` and `q_star`, and given a truth `q2n`, `sam`, `ergas` and `psnr`.
    """
    from napari_rpnn.quality.scoring import assess_file, assess_run

    if isinstance(fused, Run):
        return complete(assess_run(fused, truth, border))
    return complete(assess_file(fused, hs, pan, wavelengths, truth, border))


def compare(
    hs: Image,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    methods: Iterable[str] = COMPARED,
    truth: Image = None,
    border: int = 0,
    wald: bool = False,
    settings: AnySettings = None,
    mask: Image = None,
    **changes: Any,
) -> dict[str, dict[str, float]]:
    """Fuse a pair by several `methods`, and return the indexes of `assess` for each, by method name.

    With `wald`, the indexes that need a truth come from Wald's protocol: the pair is degraded by its ratio and
    fused, and the original cube is the truth.
    """
    from napari_rpnn.quality.scoring import compare_methods

    inputs = load_inputs(hs, pan, wavelengths, settings, changes, mask)
    return complete(compare_methods(inputs.scene, inputs.recipe.settings, methods, truth, border, wald))


def overall_accuracy(*scores: dict[str, float]) -> float:
    """Return the paper's overall accuracy, from one result of `assess` for each dataset.

    It is the mean of their Q2n, or of Q* for those that have no truth.
    """
    return float(np.mean([score["q2n"] if "q2n" in score else score["q_star"] for score in scores]))


def pretrain(
    hs: Image = None,
    pan: Image = None,
    wavelengths: Wavelengths = None,
    *,
    output: PathLike,
    steps: int | None = None,
    overwrite: bool = False,
    **changes: Any,
) -> None:
    """Write starting weights for `method`, "rpnn" or "rpnn-paper", to pass as the setting `weights`.

    Given a pair, it follows the paper's unsupervised recipe. Given none, it trains on synthetic scenes.
    """
    from napari_rpnn.runs.pretraining import train_to_file

    complete(train_to_file(hs, pan, wavelengths, as_path(output), steps, overwrite, changes))


def _fuse_in_memory(inputs: Inputs) -> Work[None]:
    from napari_rpnn.runs.engine.fusion import Fusion

    fusion = Fusion(inputs.scene, inputs.recipe.settings)
    return fusion.fuse_bands(inputs.order, inputs.recipe, keep=lambda _: inputs.check_unchanged())
