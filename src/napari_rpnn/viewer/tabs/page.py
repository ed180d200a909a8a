"""What the tabs have in common."""

from pathlib import Path

from magicgui.widgets import PushButton
from qtpy.QtGui import QShowEvent

from napari_rpnn.viewer import dialogs
from napari_rpnn.viewer.jobs import Steps
from napari_rpnn.viewer.session import Session
from napari_rpnn.viewer.widgets import Halves


class Page(Halves):
    """A tab, which spends no time on drawing while another is in front."""

    title = ""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session

    def redraw(self) -> None:
        """Bring the tab up to date with the run."""

    @property
    def in_front(self) -> bool:
        return self.isVisibleTo(self.parentWidget())

    def redraw_if_shown(self) -> None:
        if self.in_front:
            self.session.crew.attempt(self.redraw)

    def showEvent(self, event: QShowEvent | None) -> None:
        self.redraw_if_shown()
        super().showEvent(event)

    def back_button(self) -> PushButton:
        about, restore = "Go back to the usual three panels.", self.session.panels.restore
        return self.session.buttons.add("Show EXP, PAN and Fused", about, restore, lambda state: state.opened)

    def ask_save(self, title: str, suggestion: str, filters: dict[str, str]) -> dialogs.Target | None:
        """Ask where to save, starting beside the cube's file and refusing the inputs."""
        raster, run = self.session.picker.raster, self.session.run
        own = raster.files if raster else ()
        start = own[0].with_name(f"{own[0].stem}-{suggestion}") if own else Path(suggestion)
        inputs = [path for path in (*own, *(run.scene.files if run else ())) if path.suffix != ".json"]
        return dialogs.ask_save(self, title, str(start), filters, inputs)

    def save_table(self, name: str, rows: Steps) -> None:
        """Ask where to save the rows that some work returns, and write them as CSV."""

        def writing(target: dialogs.Target) -> Steps:
            dialogs.write_table(target, (yield from rows))
            return f"Saved {target.path.name}."

        if target := self.ask_save(f"Save the {name}", f"{name}.csv", dialogs.TABLES):
            self.session.crew.start(writing(target), self.session.said.emit)
