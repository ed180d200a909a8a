"""A run's folder on disk: its lock, the names of its files, and their removal.

run.json            the format's version, the recipe, the provenance, and the result's shape, bands and geotransform
0007.json           band 7's versions, oldest first. It is written last, so a band with this file is complete
0007-0.npy          the image of version 0; later versions come from retuning
0007.npz            the state that band 7 propagated
0007.sketch.npz     for a compact output, what is kept of band 7 in place of its image
run-result.part     for `fuse`, the growing output, which holds the images in place of .npy files
run-checkpoint.npz  what restores that output to its last complete band
run-model.npz       the scene model, so that a resumed run need not measure it again
run-mask.tif        the user's mask, if it was given as an array
exported            present while an export holds all that is here
lock                empty; held by the process that works here

Any other file is the user's, and is never touched.
"""

import contextlib
import re
from pathlib import Path

from filelock import FileLock, Timeout

from napari_rpnn.errors import InputError
from napari_rpnn.formats.writers.compactor import SKETCH_SUFFIX

RUN_FORMAT = "napari-rpnn run"
HEADER_FILE = "run.json"
#: What the name of the folder beside an output ends in.
FOLDER_SUFFIX = ".rpnn-run"
MASK_FILE = "run-mask.tif"
RESULT_FILE = "run-result.part"
CHECKPOINT_FILE = "run-checkpoint.npz"
MODEL_FILE = "run-model.npz"
EXPORTED_FILE = "exported"
_LOCK_FILE = "lock"
_NAMED_FILES = (HEADER_FILE, MODEL_FILE, MASK_FILE, RESULT_FILE, CHECKPOINT_FILE, EXPORTED_FILE)
_LABEL_BYTES = 4096  # A header names its format within so many bytes.
_BAND_FILE = re.compile(r"(\d{4})(\.json|\.npz|\.sketch\.npz|-\d+\.npy)")
# What a killed write leaves, by the naming of `formats.io.atomic`.
_TEMPORARY = re.compile(
    r"\.(run(-mask|-model|-checkpoint)?|\d{4}(-\d+|\.sketch)?)\.[0-9a-f]{8}\.\d+-[0-9a-f]+\.part\.(json|npz|npy|tif)"
)


class RunFolder:
    """A locked folder. Creating one makes the folder if need be, and waits up to `wait` seconds for its lock."""

    def __init__(self, path: Path, wait: float) -> None:
        self.path = path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and a run needs a folder.")
        if foreign := self._foreign_file():
            raise InputError(f"{path} holds other files than a run's, such as {foreign}.")
        path.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(path / _LOCK_FILE, timeout=wait, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"Another run is working in {path}: wait for it, or choose another output.") from None

    @property
    def locked(self) -> bool:
        return self._lock.is_locked

    @property
    def has_bands(self) -> bool:
        return any(_BAND_FILE.fullmatch(path.name) for path in self.path.iterdir())

    def empty(self, bands: int | None) -> None:
        """Remove the files of a run of this many `bands`, or of any number where its header cannot tell."""

        def turn(path: Path) -> tuple[bool, bool, Path]:
            return path.name != HEADER_FILE, path.suffix == ".json", path

        run_files = [path for path in self.path.glob("*") if _is_of_run(path, bands)]
        # Records go first and the header last, so that a kill on the way leaves a valid, shorter run.
        for path in sorted(run_files, key=turn, reverse=True):
            path.unlink(missing_ok=True)

    def release(self) -> None:
        """Unlock the folder, and remove it if nothing is left in it."""
        finished = not (self.path / HEADER_FILE).exists()
        if finished:
            # Removed while it is held, so that it cannot be the lock of the next run. Windows removes it on release.
            with contextlib.suppress(OSError):
                (self.path / _LOCK_FILE).unlink()
        self._lock.release()
        if finished:
            with contextlib.suppress(OSError):
                self.path.rmdir()

    def _foreign_file(self) -> str | None:
        """Return the name of a file that a run here could overwrite or take for its own, if there is one."""
        with contextlib.suppress(FileNotFoundError):  # The folder is new, or its holder is removing it.
            names = sorted(path.name for path in self.path.iterdir())
            if _LOCK_FILE in names and (self.path / _LOCK_FILE).stat().st_size:
                return _LOCK_FILE
            if HEADER_FILE in names:
                return None if self._header_is_a_runs(names) else HEADER_FILE
            if not self._lost_its_header(names):
                return next((name for name in names if name != _LOCK_FILE and not _TEMPORARY.fullmatch(name)), None)
        return None

    def _header_is_a_runs(self, names: list[str]) -> bool:
        """Tell by the header's label or, as that may be damaged, by the images among the folder's `names`."""
        with (self.path / HEADER_FILE).open("rb") as file:
            if RUN_FORMAT.encode() in file.read(_LABEL_BYTES):
                return True
        return RESULT_FILE in names or any(name.endswith("-0.npy") and _BAND_FILE.fullmatch(name) for name in names)

    def _lost_its_header(self, names: list[str]) -> bool:
        looks_like_a_run = self.path.name.endswith(FOLDER_SUFFIX) or RESULT_FILE in names or MODEL_FILE in names
        return looks_like_a_run and any(_is_of_run(self.path / name, None) for name in names)


def _is_of_run(path: Path, bands: int | None) -> bool:
    """Check whether a run of this many `bands`, or of any number, writes a file of this name."""
    if match := _BAND_FILE.fullmatch(path.name):
        # The sketches of stacked sharp bands are numbered after the fused ones.
        in_range = bands is None or int(match[1]) < bands or match[2] == SKETCH_SUFFIX
        return in_range and path.is_file()
    return path.name in _NAMED_FILES or bool(_TEMPORARY.fullmatch(path.name))
