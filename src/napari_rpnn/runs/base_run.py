"""The workings of a run: beginning or resuming it, and fusing its bands into the store."""

from collections.abc import Iterable
from dataclasses import replace
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_rpnn.errors import InputError, UnfinishedRunError
from napari_rpnn.events import Event, Work, observe
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice, note, notices_to_dict
from napari_rpnn.runs.engine.summary import FinishedBand
from napari_rpnn.runs.inputs.images import as_path
from napari_rpnn.runs.inputs.loading import Inputs
from napari_rpnn.runs.inputs.recipe import PathLike, Sliders, sliders_of
from napari_rpnn.runs.store.band_files import BandRecord
from napari_rpnn.runs.store.band_store import Version
from napari_rpnn.runs.store.cache import new_folder
from napari_rpnn.runs.store.exporting import export_bands
from napari_rpnn.runs.store.folder import MODEL_FILE
from napari_rpnn.runs.store.manifest import new_manifest
from napari_rpnn.runs.store.result_file import Layout
from napari_rpnn.runs.store.resuming import check_resumable
from napari_rpnn.runs.store.store import Store
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration, model_to_dict
from napari_rpnn.settings import SLIDERS, with_changes

if TYPE_CHECKING:
    from napari_rpnn.runs.engine.fusion import BandResult, Fusion

# A band that its reader may change is written from a copy while the next is fused. A larger one is written at once.
_COPIED_BYTES = 256 << 20


class BaseRun:
    """What the dock, previews and scoring need of a `Run`. Unlike the members of `Run` itself, it is not public."""

    def __init__(self, inputs: Inputs, folder: PathLike | None) -> None:
        self.inputs = inputs
        self.folder = new_folder() if folder is None else as_path(folder)
        #: The finished bands, once the run has begun.
        self.store: Store | None = None
        self._temporary = folder is None
        self._settings = self.inputs.recipe.settings
        self._fusion: Fusion | None = None
        self._calibration: Calibration | None = None
        self._making = Lock()

    @property
    def scene(self) -> Scene:
        return self.inputs.scene

    @property
    def fusion(self) -> "Fusion":
        """The method on the scene. Its first use loads torch and measures the sensor model."""
        from napari_rpnn.runs.engine.fusion import Fusion
        from napari_rpnn.runs.engine.model_file import load_model

        with self._making:
            if self._fusion is None:
                stored = load_model(self.folder / MODEL_FILE, self._calibration) if self._calibration else None
                self._fusion = Fusion(self.scene, self.inputs.recipe.settings, self._calibration, stored=stored)
            return self._fusion

    def take_calibration(self, calibration: Calibration) -> None:
        """Spare a new run the measuring of a sensor model that is known for its pair and settings."""
        self._calibration = calibration

    @property
    def records(self) -> dict[int, list[BandRecord]]:
        """The versions of each finished band, oldest first."""
        return self.store.records if self.store else {}

    @property
    def remaining(self) -> list[int]:
        """The bands still to fuse, in their order."""
        return [index for index in self.inputs.order if index not in self.records]

    @property
    def last_edit(self) -> int:
        """The number of the latest retuning, or 0 where there is none to undo."""
        return max((made[-1].edit for made in self.records.values()), default=0)

    @property
    def models(self) -> dict[int, BandModel]:
        """The shift and blur of each finished band, where the run's format recorded them."""
        return {index: model for index, made in self.records.items() if (model := made[-1].band_model)}

    def sliders(self, **changes: Any) -> Sliders:
        """Return the current alpha, sigma and beta, with some changed."""
        if others := sorted(set(changes) - set(SLIDERS)):
            raise InputError(f"{others[0]} cannot change within a run: only {', '.join(SLIDERS)} can.")
        return sliders_of(with_changes(self._settings, changes))

    def require(self, bands: Iterable[int] = ()) -> Store:
        """Return the store, or refuse unless it holds these bands and at least one."""
        if missing := [index for index in bands if index not in self.records]:
            raise InputError(f"The band at index {missing[0]} is not fused yet.")
        if not (self.store and self.records):
            raise InputError("No band is fused yet.")
        return self.store

    def state_before(self, index: int) -> dict[str, np.ndarray]:
        """Return the state propagated by the last finished band before this one."""
        order = self.scene.order(self._settings.direction)
        earlier = [other for other in order[: order.index(index)] if other in self.records]
        return self.require().bands.state(earlier[-1]) if earlier else {}

    def begin(self, *, resume: bool = False, restart: bool = False, layout: Layout | None = None) -> Work[Store]:
        """Lock the folder, once. If it holds an earlier run, `resume` continues that and `restart` discards it.

        With a `layout`, a new run stores its bands in an output of that form.
        """
        if self.store:
            return self.store
        store = Store(self.folder, temporary=self._temporary)
        try:
            if resume or not restart:
                store.load()
            if store.records and not resume:
                raise UnfinishedRunError(f"{self.folder} holds {len(store.records)} bands of an unfinished run")
            if store.records:
                yield from self._resume(store)
            else:
                provenance = yield from self._provenance()
                recipe = replace(self.inputs.recipe, settings=self._settings)
                header = new_manifest(self.scene, recipe, list(self.inputs.sources), provenance)
                store.begin(header, self.inputs.unsaved_mask, layout)
        except BaseException:
            store.close(keep=True)
            raise
        store.sliders = self.sliders()
        self.store = store
        return store

    def fuse_remaining(self, resume: bool, shared: bool) -> Work[None]:
        """Fuse and store the remaining bands. Their images are `shared` if the events' reader may change them."""
        store = yield from self.begin(resume=resume)
        store.bands.flush()
        remaining = self.remaining
        notices = []
        store.bands.check_space((len(remaining), *self.scene.shape[1:]))
        if resume and store.records:
            yield note("resumed", f"Resuming after {len(store.records)} finished bands, with {len(remaining)} to go.")

        def keep(results: list["BandResult"]) -> None:
            self._check_inputs()
            tuned, *retuned = results
            versions = [_version(tuned, edit=0), *(_version(result, self.last_edit + 1) for result in retuned)]
            copied = shared and tuned.band.image.nbytes <= _COPIED_BYTES
            if copied:
                versions = [(record, image.copy()) for record, image in versions]
            store.add(tuned.band.index, versions, tuned.state)
            if shared and not copied:
                store.bands.flush()

        def see(event: Event) -> None:
            if isinstance(event, Notice):
                notices.append(event)

        state = self.state_before(remaining[0]) if remaining else {}
        yield from self._store_model()
        finished = {index: FinishedBand(model, self.records[index][-1].clipped) for index, model in self.models.items()}
        work = self.fusion.fuse_bands(remaining, self.inputs.recipe, keep, state, self.sliders, finished)
        yield from observe(work, see)
        store.add_closing(notices)

    def fuse_again(self, indices: list[int], sliders: Sliders) -> Work[None]:
        """Store a further version of some finished bands, as one edit."""
        store = self.require(indices)
        edit = self.last_edit + 1
        store.bands.check_space((len(indices), *self.scene.shape[1:]))
        for index in indices:
            result = yield from self.fusion.fuse_band(index, sliders, self.state_before(index))
            self._check_inputs()
            store.add(index, [_version(result, edit)])
            store.bands.flush()
            yield result.band

    def write(self, output: Output, *, move: bool = False) -> Work[None]:
        """Export the finished bands. With `move`, a growing output becomes the file."""
        if output.with_sharp:
            self._check_inputs()
        yield from export_bands(self.require(), output, self.scene, move=move)

    def _resume(self, store: Store) -> Work[None]:
        """Check a stored run, and take up the sensor model that its bands had and the sliders as it left them."""
        inputs = yield from check_resumable(store, self.inputs, self.sliders())
        yield from store.verify()
        model = store.header["provenance"].get("sensor_model")  # Format 1 recorded none.
        calibration = Calibration.from_dict(model) if model else None
        with self._making:
            if inputs is not self.inputs or (self._fusion and self._fusion.calibration != calibration):
                self._fusion = None
            self.inputs = inputs
            self._calibration = calibration
        if self.sliders() == sliders_of(inputs.recipe.settings):  # Otherwise they were moved since.
            self._settings = replace(self._settings, **store.sliders)

    def _check_inputs(self) -> None:
        self.inputs.check_unchanged(self.store.header["digest"] if self.store else None)

    def _store_model(self) -> Work[None]:
        from napari_rpnn.runs.engine.model_file import save_model

        method = yield from self.fusion.prepare()
        if method.model.keys:
            save_model(method.model, self.folder / MODEL_FILE)

    def _provenance(self) -> Work[dict[str, Any]]:
        """Return what is known of the pair before any band is fused."""
        notices = notices_to_dict(self.fusion.notices)
        digest = yield from self.inputs.digest()
        return {
            "inputs": [str(path) for path in self.scene.files],
            "digest": digest,
            **notices,
            "default_sigma": self.scene.sensor.whole_ratio,
            "sensor_model": self.fusion.calibration.to_dict(),
            "masked_pixels": 0 if self.scene.masked is None else int(self.scene.masked.sum()),
        }


def _version(result: "BandResult", edit: int) -> Version:
    record = BandRecord(
        sliders=result.sliders,
        losses=result.losses,
        error=result.error,
        notices=[notice.text for notice in result.notices],
        edit=edit,
        doubts=[notice.text for notice in result.notices if notice.doubt],
        model=model_to_dict(result.model),
        clipped=result.clipped,
    )
    return record, result.band.image
