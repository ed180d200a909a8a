"""The base class of the tabs."""

from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import PushButton
from qtpy.QtGui import QShowEvent

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.buttons import EnableRule, make_button
from napari_rpnn.viewer.dock.layout import SplitPanel
from napari_rpnn.viewer.workers import AnyWork


class Tab(SplitPanel):
    """A tab. It redraws only while it is in front."""

    title = ""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller = controller

    def redraw(self) -> None:
        """Bring the tab up to date with the run."""

    @property
    def in_front(self) -> bool:
        return self.isVisibleTo(self.parentWidget())

    def redraw_if_shown(self) -> None:
        if self.in_front:
            self.controller.workers.call_safely(self.redraw)

    def showEvent(self, event: QShowEvent | None) -> None:
        self.redraw_if_shown()
        super().showEvent(event)

    def add_button(self, text: str, tooltip: str, action: Callable[[], object], when: EnableRule) -> PushButton:
        return make_button(self.controller, text, tooltip, action, when)

    def back_button(self) -> PushButton:
        about, restore = "Go back to the usual three panels.", self.controller.panels.restore
        return self.add_button("Show EXP, PAN and Fused", about, restore, lambda state: state.has_run)

    def ask_save(self, title: str, suggestion: str, filters: dict[str, str]) -> dialogs.SaveTarget | None:
        """Ask where to save, starting beside the cube's file and refusing the inputs."""
        raster, run = self.controller.selection.raster, self.controller.run
        own = raster.files if raster else ()
        start = own[0].with_name(f"{own[0].stem}-{suggestion}") if own else Path(suggestion)
        inputs = [path for path in (*own, *(run.scene.files if run else ())) if path.suffix != ".json"]
        return dialogs.ask_save(self, title, str(start), filters, inputs)

    def save_table(self, name: str, rows: AnyWork) -> None:
        """Ask where to save the rows that some work returns, and write them as CSV."""

        def writing(target: dialogs.SaveTarget) -> AnyWork:
            dialogs.write_table(target, (yield from rows))
            return f"Saved {target.path.name}."

        if target := self.ask_save(f"Save the {name}", f"{name}.csv", dialogs.TABLE_FILTERS):
            self.controller.workers.start(writing(target), self.controller.message.emit)
