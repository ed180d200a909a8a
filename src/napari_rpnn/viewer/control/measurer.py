"""Measuring the result in view while the user looks at it: its losses as it grows, and its verdict once it rests."""

from dataclasses import replace
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.notices import warning
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.losses import measure_losses
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.workers import LatestJobQueue


class Measurer(QObject):
    """Fills in a result's `losses` and `verdicts`. Neither holds up any button."""

    measured = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._losses = LatestJobQueue(controller.workers)
        self._checks = LatestJobQueue(controller.workers)
        self._records: object = None
        self._checked: object = None
        controller.changed.connect(self._follow)

    def _follow(self) -> None:
        controller = self._controller
        result = controller.pair.result if controller.finished else None
        if not result:
            self._records = None
            self._losses.cancel()
        elif result.run.records is not self._records:
            self._records = result.run.records
            self._losses.submit(measure_losses(result.run, result.losses), self._report)
        wanted = (result, result.usual_sliders) if result and not controller.fusing else None
        if wanted != self._checked:
            self._checked = wanted
            self._checks.cancel()
            if result and wanted and not result.verdict:
                self._checks.submit(check_result(*wanted), self._report)

    def _report(self, _: object) -> None:
        self.measured.emit()


def check_result(result: PreparedRun, sliders: tuple[Any, ...]) -> Work[None]:
    """Add the verdict under some values of `SLIDERS`."""
    from napari_rpnn.quality.checking import check_fusion

    settings = replace(result.run.settings, **dict(zip(SLIDERS, sliders, strict=True)))
    try:
        if REGISTRY[settings.method].trained:
            raise InputError(f"{settings.method} would have to train again to be checked, as it does for a report.")
        result.verdicts[sliders] = yield from check_fusion(result.run.fusion, settings)
    except InputError as error:
        result.verdicts[sliders] = warning("not-checked", f"{error} Judge the result by its pictures.")
