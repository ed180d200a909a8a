"""Finding the files that lie beside an image, in any case of letters."""

from pathlib import Path

#: The suffixes of files that describe an image.
SIDECAR_SUFFIXES = (".hdr", ".wvl", ".aux.xml", ".tfw", ".j2w", ".jgw", ".pgw", ".wld", ".prj", ".msk")


def find_beside(path: Path, *names: str) -> list[Path]:
    """List the files in the folder of `path` that have these names in any case, in the order of the names."""
    try:
        present = sorted(path.parent.iterdir())
    except OSError:  # A folder may allow its files to be read and not to be listed.
        present = [path.with_name(name) for name in names]
    found = []
    for name in dict.fromkeys(names):
        alike = [other for other in present if other.name.lower() == name.lower() and other.is_file()]
        found += [other for other in alike if other.name == name] or alike
    return found
