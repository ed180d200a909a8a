"""A run that keeps its bands on disk, so that it can be stopped, resumed, retuned and exported."""

import hashlib
import shutil
import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.events import Notice, Progress, Work
from napari_rpnn.runs.cache import cache_root, export
from napari_rpnn.runs.inputs import Image, Wavelengths, load_inputs, path_of
from napari_rpnn.runs.recipe import PathLike, Recipe, Sliders, portable, sliders_of
from napari_rpnn.runs.store import Record, Store
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.scene import Scene
from napari_rpnn.settings import SLIDERS, Settings, build

if TYPE_CHECKING:
    from napari_rpnn.runs.fusion import Fusion, Outcome


class Run:
    """A pair, its settings, and the bands that are fused so far. Use it in a `with` block, or close it.

    Opening one checks the pair, and neither computes nor writes. Bands are named by their index in the result.

    Args:
        hs: The cube, as a path, a `Raster` or an array of (band, row, col).
        pan: The PAN likewise, unless `hs` is a file that holds both.
        wavelengths: Numbers in nm or um, or a file of them, in place of the cube's own.
        settings: `Settings`, a `Recipe`, a settings file or an earlier export.
        folder: Where the bands are kept. By default a new folder among the working files.
        changes: Any setting, by name.
    """

    def __init__(
        self,
        hs: Image,
        pan: Image = None,
        wavelengths: Wavelengths = None,
        *,
        settings: Settings | Recipe | PathLike | None = None,
        folder: PathLike | None = None,
        **changes: Any,
    ) -> None:
        self._open(*load_inputs(hs, pan, wavelengths, settings, changes), folder)
        self._sources = [str(path) for path in map(path_of, (hs, pan)) if path]

    @classmethod
    def _of(cls, scene: Scene, recipe: Recipe, folder: PathLike | None = None) -> Self:
        """A run on a pair that is open already."""
        run = cls.__new__(cls)
        run._open(scene, recipe, folder)
        return run

    def _open(self, scene: Scene, recipe: Recipe, folder: PathLike | None) -> None:
        self._scene, self._plan, self._settings = scene, recipe, recipe.settings
        #: The paths to open again, for a run that is found among the working files.
        self._sources = []
        self._replace_stored = False
        self._named = folder is not None
        self._folder = cache_root() / uuid.uuid4().hex[:12] if folder is None else Path(folder)
        self._store: Store | None = None
        self._begun = False
        self._made: Fusion | None = None
        self._making = Lock()

    @property
    def settings(self) -> Settings:
        """The settings under which the next band is fused."""
        return self._settings

    @property
    def recipe(self) -> Recipe:
        """What makes the finished bands again, or the whole cube if none is finished."""
        return (
            self._store.recipe
            if self._store and self.finished
            else portable(replace(self._plan, settings=self.settings))
        )

    @property
    def wavelengths(self) -> np.ndarray | None:
        """The result's wavelengths in nm, ascending."""
        return self._scene.wavelengths

    @property
    def finished(self) -> list[int]:
        """The bands that are fused, ascending."""
        return sorted(self._records)

    @property
    def fused(self) -> LazyCube:
        """The result, (band, row, col), read where it is indexed. Unfinished bands are NaN."""

        def read(index: int, rows: slice, cols: slice) -> np.ndarray:
            part = self._store.read(index, rows, cols) if self._store else None
            return np.full(self._scene.pan[rows, cols].shape, np.nan, np.float32) if part is None else part

        return LazyCube(self._scene.shape, read)

    @property
    def exp(self) -> LazyCube:
        """The interpolated cube in the result's shape, computed where it is indexed."""
        return self._fusion.pair.exp()

    def adjust(self, **sliders: Any) -> None:
        """Change `alpha`, `sigma` or `beta` from the next band on. Any thread may call it."""
        self._settings = replace(self.settings, **self._sliders(sliders))

    def work(self, *, resume: bool = False) -> Work[None]:
        """Fuse the remaining bands, yielding events. Stop iterating to stop, and call it again to go on.

        With `resume`, it goes on from what an earlier run of the same inputs and settings left in `folder`.
        """
        yield Progress("Preparing", 0)
        fusion = self._fusion
        store = yield from self._begin(resume)
        remaining = [index for index in fusion.order[: self._plan.count] if index not in store.records]
        self._check_space(len(remaining))
        yield from fusion.opening()
        if resume and store.records:
            yield Notice(f"Resuming after {len(store.records)} finished bands, with {len(remaining)} to go.")
        for index in remaining:
            made = yield from fusion.versions(index, self._plan, sliders_of(self.settings), self._state_before(index))
            edits = (0, self._last_edit + 1)
            store.add(
                index,
                [_version(*one, edit) for one, edit in zip(made, edits, strict=False)],
                made[0][1].state,
            )
            yield made[-1][1].band
            del made  # Or the band would stay in memory while the next is made.

    def retune(self, bands: int | Iterable[int], **sliders: Any) -> Work[None]:
        """Make finished bands again, each from the state with which it began, yielding events.

        It takes the current `alpha`, `sigma` and `beta`, or those given. No other band changes.
        """
        indices = [int(index) for index in (bands if isinstance(bands, Iterable) else [bands])]
        own, edit, store = self._sliders(sliders), self._last_edit + 1, self._holding(indices)
        self._check_space(len(indices))
        for index in indices:
            outcome = yield from self._fusion.fuse(index, own, self._state_before(index))
            store.add(index, [_version(own, outcome, edit)])
            yield outcome.band

    def undo(self) -> list[int]:
        """Take back the latest `retune` exactly, and return its bands."""
        edit = self._last_edit
        bands = [index for index in self.finished if edit and self._records[index][-1].edit == edit]
        for index in bands:
            self._holding([index]).drop_newest(index)
        return bands

    def export(
        self, path: PathLike, *, format: str | None = None, dtype: str = "float32", overwrite: bool = False
    ) -> Work[None]:
        """Write the finished bands with their wavelengths, map grid and recipe, yielding progress.

        `format` is geotiff, stack, envi or mat, by default told by the suffix. `dtype` is float32, uint16 or int16.
        """
        yield from export(self._holding([]), path, format, dtype, overwrite)

    def close(self, *, keep: bool | None = None) -> None:
        """Remove the working files, or `keep` them. By default they stay if `folder` was given and not exported."""
        store, self._store = self._store, None
        if store:
            unsaved = self._named and not store.exported if keep is None else keep
            foreign = not self._begun and (store.folder / "run.json").exists()  # Refused, so not ours to remove.
            store.close(keep=foreign or (unsaved and bool(store.records)))
        self._begun = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _fusion(self) -> "Fusion":
        from napari_rpnn.runs.fusion import Fusion

        with self._making:
            self._made = self._made or Fusion(self._scene, self._plan.settings)
            return self._made

    @property
    def _records(self) -> dict[int, list[Record]]:
        return self._store.records if self._store and self._begun else {}

    @property
    def _last_edit(self) -> int:
        return max((made[-1].edit for made in self._records.values()), default=0)

    def _sliders(self, changes: dict[str, Any]) -> Sliders:
        if others := sorted(set(changes) - set(SLIDERS)):
            raise InputError(f"{others[0]} cannot change within a run: only {', '.join(SLIDERS)} can.")
        return sliders_of(build(self.settings, changes))

    def _check_band(self, index: int) -> None:
        if not 0 <= index < len(self._scene.cube):
            raise InputError(f"There is no band at index {index}: the result has {len(self._scene.cube)}.")

    def _holding(self, bands: list[int]) -> Store:
        """The store, once it holds these bands and at least one."""
        if missing := [index for index in bands if index not in self._records]:
            raise InputError(f"The band at index {missing[0]} is not fused yet.")
        if not (self._store and self._records):
            raise InputError("No band is fused yet.")
        return self._store

    def _state_before(self, index: int) -> dict[str, np.ndarray]:
        """What the last finished band before this one handed on."""
        order = self._scene.order(self.settings.direction)
        earlier = [other for other in order[: order.index(index)] if other in self._records]
        return self._holding([]).state(earlier[-1]) if earlier else {}

    def _lock(self) -> Store:
        self._store = self._store or Store(self._folder)
        return self._store

    def _begin(self, resume: bool) -> Work[Store]:
        store = self._lock()
        if self._begun:
            return store
        if resume or not self._replace_stored:
            store.load()
        if store.records and not resume:
            raise InputError(
                f"{self._folder} holds {len(store.records)} bands of an unfinished run: "
                "go on with --resume, or start again with --overwrite."
            )
        digest, plan = (yield from self._digest()), portable(replace(self._plan, settings=self.settings))
        if store.records:
            _check_same(store, plan, digest)
        else:
            store.begin(self._scene, plan, digest, self._sources)
        self._begun = True
        return store

    def _digest(self) -> Work[str]:
        """A hash of all that the result depends on beside the settings."""
        scene, weights = self._scene, path_of(self.settings.weights)
        digest = hashlib.sha256(
            repr((scene.sensor, scene.centres.tolist(), scene.usable.tolist(), scene.grid)).encode()
        )
        digest.update(scene.pan.data)
        if weights and weights.is_file():
            digest.update(weights.read_bytes())
        for index in range(len(scene.cube)):
            digest.update(scene.cube[index].data)
            yield Progress("Reading the cube", index / len(scene.cube))
        return digest.hexdigest()

    def _check_space(self, bands: int) -> None:
        needed, free = 4 * bands * self._scene.pan.size, shutil.disk_usage(self._folder).free
        if needed > free:
            raise InputError(
                f"The working files need {needed / 1e9:.3g} GB in {self._folder}, which has {free / 1e9:.3g} GB free."
            )


def _version(sliders: Sliders, outcome: "Outcome", edit: int) -> tuple[Record, np.ndarray]:
    return Record(sliders, outcome.losses, outcome.error, outcome.notices, edit), outcome.band.image


def _check_same(store: Store, plan: Recipe, digest: str) -> None:
    stored = store.begun_with
    for name, was in vars(stored.settings).items():
        # The device may change, as after running out of memory, and the digest covers the weights.
        if name not in ("device", "weights") and was != (now := getattr(plan.settings, name)):
            raise InputError(f"Cannot resume: the run in {store.folder} began with {name} {was}, not {now}.")
    if (stored.tuned, stored.retuned, stored.settings.weights == "none") != (
        plan.tuned,
        plan.retuned,
        plan.settings.weights == "none",
    ):
        raise InputError(f"Cannot resume: the run in {store.folder} began with other settings.")
    if store.header["digest"] != digest:
        raise InputError(f"Cannot resume: the run in {store.folder} began with other inputs.")
