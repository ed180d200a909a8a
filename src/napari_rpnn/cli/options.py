"""The arguments that commands share, and a flag for each setting, made from `Settings`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_rpnn.settings import Settings

Cube = Annotated[Path, typer.Argument(metavar="HS", help="The cube: a product, a folder or a raster file.")]
Pan = Annotated[Path | None, typer.Argument(metavar="PAN", help="The PAN or another sharp image, unless HS holds it.")]
More = Annotated[
    list[Path] | None, typer.Argument(metavar="[MORE]...", help="Further files of either, sorted by pixel size.")
]
WavelengthsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A list of wavelengths, in place of the cube's own.")
]
SettingsFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A settings file or an earlier export. Other flags override it."),
]
Mask = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Nonzero on ground to leave out, on any grid. none ignores a product's clouds."),
]
Format = Annotated[
    str | None, typer.Option(metavar="NAME", help="geotiff, cog, vrt (compact), stack (for Fiji), envi or mat.")
]
Dtype = Annotated[str, typer.Option(metavar="NAME", help="float32, or uint16 or int16 with a scale.")]
Compress = Annotated[bool, typer.Option("--compress", help="Compress a GeoTIFF, without loss.")]
Overviews = Annotated[
    bool, typer.Option("--overviews", help="Add overviews to a GeoTIFF, so that a GIS draws it at once.")
]
WithSharp = Annotated[bool, typer.Option("--with-sharp", help="Stack the sharp image's own bands with the fused ones.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Truth = Annotated[Path | None, typer.Option(metavar="FILE", help="The cube that a perfect method would give.")]
Border = Annotated[int, typer.Option(metavar="N", help="PAN pixels to leave out at each edge.")]
Details = Annotated[bool, typer.Option("--details", help="Also print what was measured.")]
PanFiles = Annotated[
    list[Path] | None,
    typer.Option("--pan", metavar="FILE", help="The sharp image, unless HS holds it. Repeat it for more files."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and not a table.")]


def one_or_all(files: list[Path] | None) -> Path | list[Path] | None:
    """Return the files of a repeated flag as the API takes them."""
    if not files:
        return None
    return files[0] if len(files) == 1 else files


def with_settings(*left_out: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each setting. It receives those that were given as the dict `changes`."""
    specs = [spec for spec in fields(Settings) if spec.name not in left_out]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def call(**given: Any) -> None:
            values = {spec.name: given.pop(spec.name) for spec in specs}
            command(**given, changes={name: value for name, value in values.items() if value is not None})

        declared = inspect.signature(command).parameters
        parameters = [parameter for name, parameter in declared.items() if name != "changes"]
        parameters += map(_flag_for, specs)
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return call

    return decorate


def _flag_for(spec: Field[Any]) -> inspect.Parameter:
    """Return the parameter from which Typer makes a setting's flag."""
    rules = spec.metadata
    about = rules["about"]
    if "choices" in rules:
        about += f" One of {', '.join(rules['choices'])}."
    if isinstance(spec.default, tuple):
        about += f" Default: {','.join(map(str, spec.default))}."
    elif spec.default is not None:
        about += f" Default: {spec.default}."
    metavar = "N,N..." if rules["count"] else {str: "TEXT", bool: None}.get(rules["kind"], "N")
    option = typer.Option(help=about, metavar=metavar, show_default=False)
    # Numbers stay text here, so that `Settings` alone checks them and writes the error message.
    annotation = Annotated[bool | None, option] if rules["kind"] is bool else Annotated[str | None, option]
    return inspect.Parameter(spec.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
