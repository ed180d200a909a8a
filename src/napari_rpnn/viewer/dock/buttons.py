"""Buttons and other controls that follow the state."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import PushButton

from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.dock.layout import tip
from napari_rpnn.viewer.workers import WorkerPool

Rule = Callable[[DockState], object]


class Buttons:
    """Holds the state, and for each control the rule that says when it is enabled."""

    def __init__(self, workers: WorkerPool) -> None:
        self.state = DockState()
        self._workers = workers
        self._rules: list[tuple[Any, Rule]] = []

    def add(self, text: str, about: str, action: Callable[[], object], when: Rule) -> PushButton:
        """A button whose failure is one sentence in the dock."""
        button = PushButton(text=text, tooltip=tip(about))
        button.clicked.connect(lambda: self._workers.attempt(action))
        self.enable(button, when)
        return button

    def enable(self, control: Any, when: Rule) -> None:
        self._rules.append((control, when))
        control.enabled = bool(when(self.state))

    def apply(self, state: DockState) -> None:
        self.state = state
        for control, when in self._rules:
            control.enabled = bool(when(state))
