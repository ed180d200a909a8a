"""The base class of the tabs."""

from functools import partial

from magicgui.widgets import Container

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_button


class Tab:
    """A `page` of controls under a `title`. It redraws only while it is `in_front`."""

    title: str
    page: Container

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.in_front = False
        self.add_button = partial(make_button, controller)

    def redraw(self) -> None:
        """Bring the tab up to date with the run and the band on the slider."""

    def redraw_if_shown(self) -> None:
        if self.in_front:
            self.controller.workers.call_safely(self.redraw)
