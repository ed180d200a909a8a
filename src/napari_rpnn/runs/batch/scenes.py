"""One scene of a batch: its files, and the name of its result."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_rpnn.formats.detect import role_of


@dataclass(frozen=True)
class BatchScene:
    """One scene. Its result takes its `name`. `more` are further files, to be sorted with `hs` and `pan` by size."""

    name: str
    hs: Path
    pan: Path | None = None
    wavelengths: Path | None = None
    more: tuple[Path, ...] = ()


def named_scene(
    hs: Path, pan: Path | None = None, wavelengths: Path | None = None, more: Iterable[Path] = ()
) -> BatchScene:
    """Name a scene after its cube, without a word such as "hs". If that leaves nothing, its folder names it."""
    if hs.is_dir():
        name = hs.name.removesuffix(".SAFE")
    else:
        _, rest = role_of(hs)
        name = rest or hs.parent.name
    return BatchScene(name, hs, pan, wavelengths, tuple(more))
