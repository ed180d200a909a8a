"""The base class of the tabs."""

from functools import partial

from magicgui.widgets import Container

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.buttons import make_button
from napari_rpnn.viewer.workers import AnyWork


class Tab:
    """A `page` of controls under a `title`. It redraws only while it is `in_front`."""

    title: str
    page: Container

    def __init__(self, controller: Controller) -> None:
        self.controller, self.in_front = controller, False
        self.add_button = partial(make_button, controller)

    def redraw(self) -> None:
        """Bring the tab up to date with the run and the band on the slider."""

    def redraw_if_shown(self) -> None:
        if self.in_front:
            self.controller.workers.call_safely(self.redraw)

    def save_table(self, name: str, rows: AnyWork) -> None:
        """Ask where to save the rows that some work returns, and write them as CSV."""

        def writing(target: dialogs.SaveTarget) -> AnyWork:
            dialogs.write_table(target, (yield from rows))
            return f"Saved {target.path.name}."

        if target := dialogs.ask_save(self.controller, f"Save the {name}", f"{name}.csv", dialogs.TABLE_FILTERS):
            self.controller.workers.start(writing(target), self.controller.message.emit)
