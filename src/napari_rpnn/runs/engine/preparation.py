"""What all bands and previews of a fusion share on its device: the sample, the scene model and the method."""

from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Work
from napari_rpnn.methods.base import Method
from napari_rpnn.methods.block import measure_pair, read_block
from napari_rpnn.methods.changes import Outlines
from napari_rpnn.methods.model import SceneModel
from napari_rpnn.methods.parts import block_part, sample_part
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.engine.model_file import on_device
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.settings import Settings


class Preparation:
    """Makes the method on first use, and again if the workspace has moved to another device.

    It measures the scene model, unless it is given a `stored` one.

    Attributes:
        workspace: Where it computes.
        blockwise: Whether the method works from a sample, and in blocks.
        outlines: Those of changed ground that are fitted so far.
    """

    def __init__(
        self,
        scene: Scene,
        settings: Settings,
        calibration: Calibration,
        workspace: Workspace,
        stored: SceneModel | None = None,
    ) -> None:
        self._scene = scene
        self._settings = settings
        self._calibration = calibration
        self._stored = stored
        self.workspace = workspace
        self.blockwise = REGISTRY[settings.method].blockwise
        self.outlines = Outlines()
        self._method: Method | None = None
        self._prepared = False

    def unprepared(self) -> Method:
        """Return the method, with its sample, whether it is prepared or not."""
        if self._method is None or self._method.device != self.workspace.device:
            if self._method and self._prepared:
                self._stored = self._method.model
            self._method = self._new_method()
            self._prepared = False
        return self._method

    def method(self) -> Work[Method]:
        """Return the prepared method."""
        first = self.unprepared()
        if not self._prepared:
            method = type(first)(first.sample, first.model, self._settings, self.workspace)
            yield from method.prepare()
            if not self._prepared:  # A preview may have got there first.
                self._method = method
                self._prepared = True
        return self.unprepared()

    def _new_method(self) -> Method:
        scene = self._scene
        device = self.workspace.device
        sensor = self._calibration.sensor(self._scene.sensor)
        part = sample_part(scene, sensor) if self.blockwise else block_part(sensor, scene.window)
        outlines = self.outlines if self.blockwise else None
        if self._stored is None:
            model, sample = measure_pair(scene, self._calibration, part, device, outlines)
        else:
            model = on_device(self._stored, device)
            sample = read_block(scene, model, part, device, outlines)
        return REGISTRY[self._settings.method].load()(sample, model, self._settings, self.workspace)
