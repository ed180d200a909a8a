"""The commands that take numbers from a result: `spectra` and `index`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_rpnn.cli import options
from napari_rpnn.notices import counted

_Result = Annotated[Path, typer.Argument(metavar="RESULT", help="A fused cube, or any other image with wavelengths.")]


def spectra(
    result: _Result,
    *,
    points: Annotated[
        Path, typer.Option(metavar="FILE", help="The plots: a CSV, GeoJSON, shapefile, GeoPackage or KML file.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.csv", help="The table to write.")],
    radius: Annotated[float, typer.Option(metavar="METRES", help="Average the pixels this near to each point.")] = 0,
    crs: Annotated[str | None, typer.Option(metavar="EPSG", help="The plots' CRS, if their file states none.")] = None,
    error: Annotated[Path | None, typer.Option(metavar="FILE", help="Its error, if that has moved.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the spectra at field plots as a table, with a row for each plot and band.

    The predicted error is taken from its file beside the result, or else computed from the pair.
    """
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.derived.results import Result
    from napari_rpnn.derived.spectra import tabulate_plots

    source = Result(result, error)
    rows = show(tabulate_plots(source, points, radius, crs, output, overwrite))
    bands = len(source.raster.data)
    print(f"Wrote {output}: {counted(len(rows) // bands, 'plot')} in {counted(bands, 'band')}.")


def index(
    result: _Result,
    name: Annotated[
        str,
        typer.Argument(
            metavar="INDEX",
            help="ndvi, ndre, ndwi, mndwi, ndmi, nbr, pri, savi or evi. Or two wavelengths, such as 800,670, for "
            "their normalised difference.",
        ),
    ] = "ndvi",
    *,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help="The map to write, such as a .tif.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Write a map of NDVI or another index."""
    from napari_rpnn.cli.terminal import show
    from napari_rpnn.derived.indices import make_index
    from napari_rpnn.derived.results import Result
    from napari_rpnn.formats import Output

    image = show(make_index(Result(result).raster, name, Output(output, overwrite=overwrite)))
    print("Wrote {}: {} in {} x {} pixels.".format(output, image.name, *image.data.shape[1:]))
