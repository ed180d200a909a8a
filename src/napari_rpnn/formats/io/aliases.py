"""Names for GDAL, which takes UTF-8 alone. A file from an old disk or zip may be named in Latin-1."""

import os
import re
import shutil
import tempfile
import weakref
from pathlib import Path


def in_utf8(name: str) -> str:
    """Return a name with any bytes that are not UTF-8 read as Latin-1."""
    # Python holds such a byte as the code point U+DC00 + byte.
    return re.sub("[\udc80-\udcff]", lambda escape: chr(ord(escape[0]) - 0xDC00), name)


class Alias:
    """The `name` by which GDAL can open a path. If that is `needed`, it leads through links in a temporary folder."""

    def __init__(self, path: Path | str) -> None:
        self.name = os.fspath(path)
        self.needed = in_utf8(self.name) != self.name
        self._links: Path | None = None
        if not self.needed:
            return
        path = Path(path).absolute()
        self._links = Path(tempfile.mkdtemp(prefix="napari-rpnn-links-"))
        weakref.finalize(self, shutil.rmtree, self._links, ignore_errors=True)
        folder = self._links / "folder"
        if in_utf8(path.name) == path.name:  # GDAL replaces a file that it creates, so that must not be the link.
            folder.symlink_to(path.parent)
        else:
            folder.mkdir()
            for file in path.parent.iterdir():  # Sidecars and sources are found by their names.
                (folder / in_utf8(file.name)).unlink(missing_ok=True)
                (folder / in_utf8(file.name)).symlink_to(file)
        self.name = str(folder / in_utf8(path.name))

    def original(self, name: str) -> Path:
        """Return the path of a file that GDAL names."""
        return Path(name).resolve() if self.needed else Path(name)

    def remove(self) -> None:
        if self._links:
            shutil.rmtree(self._links, ignore_errors=True)
