"""Where a result goes, and in what form."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import check_target
from napari_rpnn.formats.writers.export import format_of


@dataclass(frozen=True)
class Output:
    """A file to write, with the options of `formats.write`."""

    path: Path
    format: str | None = None
    dtype: str = "float32"
    overwrite: bool = False
    compress: bool = False
    overviews: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments for `formats.write` and `formats.check_output`."""
        return {name: value for name, value in vars(self).items() if name != "path"}

    @property
    def encoding(self) -> dict[str, Any]:
        """What an export records of its own form."""
        return {name: value for name, value in self.options.items() if name != "overwrite"}

    @property
    def resolved_format(self) -> str:
        """The format as it is given, or else as the suffix tells it."""
        return format_of(self.path, self.format)


def check_page(path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse a report that cannot be written, or that would replace another file or one of the `inputs`."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report {path.name} is a web page, so its name must end in .html.")
    check_target(path, overwrite)
    if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: choose another name.")
