"""Where a result goes, and in what form."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import check_target

#: Each format with its suffixes, the usual one first.
SUFFIXES = {
    "geotiff": (".tif", ".tiff"),
    "stack": (".tif", ".tiff"),
    "envi": (".img", ".hdr", ".bsq", ".dat"),
    "mat": (".mat",),
    "cog": (".tif", ".tiff"),
    "vrt": (".vrt",),
}
FORMATS = tuple(SUFFIXES)
DTYPES = ("float32", "uint16", "int16")
#: The files beside NAME.vrt that hold its pixels, each as NAME.PART.tif.
COMPACT_PARTS = ("components", "remainder", "nodata")


@dataclass(frozen=True)
class Output:
    """A file to write.

    Attributes:
        path: Its name.
        format: One of `FORMATS`. By default it follows from the suffix.
        dtype: One of `DTYPES`.
        overwrite: Whether an older result may be replaced.
        compress: Whether a GeoTIFF is compressed, without loss.
        overviews: Whether a GeoTIFF holds reduced copies of itself, which a GIS draws when zoomed out.
        with_sharp: Whether the sharp image's bands are stacked with the fused ones.
    """

    path: Path
    format: str | None = None
    dtype: str = "float32"
    overwrite: bool = False
    compress: bool = False
    overviews: bool = False
    with_sharp: bool = False

    @property
    def encoding(self) -> dict[str, Any]:
        """What an export records of its own form."""
        return {name: value for name, value in vars(self).items() if name not in ("path", "overwrite")}

    @property
    def format_by_suffix(self) -> str | None:
        """The usual format of a file with its suffix, if there is one."""
        return next((format for format, suffixes in SUFFIXES.items() if self.path.suffix.lower() in suffixes), None)

    @property
    def resolved_format(self) -> str:
        """The format as it is given, or else as the suffix tells it."""
        name = self.path.name
        usual = self.format_by_suffix
        if self.format is None:
            if usual is None:
                raise InputError(f"The format of {name} is unknown: end its name in .tif, .vrt, .img or .mat.")
            return usual
        if self.format not in FORMATS:
            raise InputError(f"The format {self.format!r} is not one of {', '.join(FORMATS)}.")
        if usual and self.path.suffix.lower() not in SUFFIXES[self.format]:
            raise InputError(f"The name {name} does not suit the format {self.format}: change its suffix.")
        return self.format

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that are written. The first is moved into place last, and stands for the whole."""
        path = self.path
        if self.resolved_format == "vrt":
            return path, *(path.with_name(f"{path.stem}.{part}.tif") for part in COMPACT_PARTS)
        if self.resolved_format != "envi":
            return (path,)
        if path.suffix.lower() != ".hdr":
            return path, path.with_suffix(".hdr")
        names_its_data = Path(path.stem).suffix.lower() in SUFFIXES["envi"]  # As cube.bsq.hdr does.
        return path.with_suffix("" if names_its_data else ".img"), path

    def check(self) -> None:
        """Refuse a missing folder, or options that do not go together. It needs no input, so it can come first."""
        check_target(self.path, overwrite=True)
        self.check_options()

    def check_options(self) -> None:
        format = self.resolved_format
        if self.dtype not in DTYPES:
            raise InputError(f"The data type {self.dtype!r} is not one of {', '.join(DTYPES)}.")
        if (self.compress or self.overviews) and format not in ("geotiff", "cog", "vrt"):
            raise InputError(f"Compression and overviews are for GeoTIFF only, not for {format}.")
        if format == "vrt" and self.dtype != "float32":
            raise InputError(f"A compact result is read as float32, not {self.dtype}: leave the data type out.")
        if format == "vrt" and not self.path.name.isprintable():
            raise InputError(f"A VRT cannot name the files of {self.path.name!a}: choose a name in UTF-8.")


def check_file(path: Path, what: str, suffixes: Sequence[str], overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse a file other than an image that cannot be written, or would replace another or one of the `inputs`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The name of the {what} {path.name} must end in {suffixes[0]}.")
    check_not_input(path, inputs)
    check_target(path, overwrite)


def check_not_input(path: Path, inputs: Iterable[Path]) -> None:
    if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: choose another name.")


def check_page(path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    check_file(path, "report", (".html", ".htm"), overwrite, inputs)
