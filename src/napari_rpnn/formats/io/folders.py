"""Finding the files that lie beside an image, in any case of letters."""

import os
from pathlib import Path

#: The suffixes of files that describe an image.
SIDECAR_SUFFIXES = (".hdr", ".wvl", ".aux.xml", ".tfw", ".j2w", ".jgw", ".pgw", ".wld", ".prj", ".msk")


def find_beside(path: Path, *names: str) -> list[Path]:
    """List the files in the folder of `path` that have these names in any case, in the order of the names."""
    try:
        present = os.listdir(path.parent)  # noqa: PTH208 - a product may have 500 files, and a Path for each is slow.
    except OSError:  # A folder may allow its files to be read and not to be listed.
        present = list(names)
    wanted = {name.lower() for name in names}
    candidates = [path.parent / name for name in sorted(present) if name.lower() in wanted]
    found = []
    for name in dict.fromkeys(names):
        alike = [other for other in candidates if other.name.lower() == name.lower() and other.is_file()]
        found += [other for other in alike if other.name == name] or alike
    return found
