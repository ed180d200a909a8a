"""The command line that does what a run does."""

import os
import shlex
import subprocess
from collections.abc import Sequence

from napari_rpnn.formats import Output
from napari_rpnn.runs.inputs.recipe import Recipe
from napari_rpnn.settings import DEFAULTS, Settings


def command_line(
    inputs: Sequence[str],
    output: Output,
    recipe: Recipe,
    settings_file: str | None = None,
    wavelengths_file: str | None = None,
) -> str:
    """Return the `fuse` command, quoted for this system's shell.

    Flags cannot hold sliders that differ by band, nor typed wavelengths: where `needs_file`, save the recipe and
    name it as `settings_file`.
    """
    words = ["napari-rpnn", "fuse", *inputs, "-o", str(output.path)]
    if settings_file:
        words += ["--settings", settings_file]
    else:
        words += _setting_flags(recipe.settings)
        if wavelengths_file:
            words += ["--wavelengths", wavelengths_file]
        if recipe.mask:
            words += ["--mask", recipe.mask]
    words += _output_flags(output)
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _setting_flags(settings: Settings) -> list[str]:
    """Return the flags of the settings that differ from their defaults."""
    words = []
    for name, value in vars(settings).items():
        flag = name.replace("_", "-")
        if value == getattr(DEFAULTS, name):
            continue
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, tuple):
            words += [f"--{flag}", ",".join(map(str, value))]
        else:
            words += [f"--{flag}", str(value)]
    return words


def _output_flags(output: Output) -> list[str]:
    words = []
    if output.format and output.format != output.format_by_suffix:
        words += ["--format", output.format]
    if output.dtype != "float32":
        words += ["--dtype", output.dtype]
    switches = {"--compress": output.compress, "--overviews": output.overviews, "--with-sharp": output.with_sharp}
    return words + [flag for flag, is_on in switches.items() if is_on]


def needs_file(recipe: Recipe, wavelengths_file: str | None = None) -> bool:
    """Return whether flags alone cannot express the recipe."""
    return bool(recipe.tuned or recipe.retuned or recipe.count or (recipe.wavelengths and not wavelengths_file))
