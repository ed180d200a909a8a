"""What all bands and previews of a fusion share on its device: the sample, and the prepared method."""

from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Work
from napari_rpnn.methods.base import Method
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.parts import block_part, sample_part
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.settings import Settings


class Preparation:
    """Makes each part on first use, and again if the workspace has moved to another device."""

    def __init__(self, scene: Scene, settings: Settings, calibration: Calibration, workspace: Workspace) -> None:
        self._scene, self._settings, self._calibration, self._workspace = scene, settings, calibration, workspace
        self._traits = REGISTRY[settings.method]
        self._pair: Pair | None = None
        self._method: Method | None = None

    def pair(self) -> Pair:
        """Return the scene's sample, or its whole region for a method that is not blockwise."""
        if self._pair is None or self._pair.device != self._workspace.device:
            scene, sensor = self._scene, self._calibration.sensor(self._scene.sensor)
            part = sample_part(scene, sensor) if self._traits.blockwise else block_part(sensor, scene.window)
            self._pair, self._method = Pair(scene, self._calibration, part, self._workspace.device), None
        return self._pair

    def method(self) -> Work[Method]:
        pair = self.pair()
        if self._method is None:
            method = self._traits.load()(pair, self._settings, self._workspace)
            yield from method.prepare()
            self._method = self._method or method  # A preview may have got there first.
        return self._method
