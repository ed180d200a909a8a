"""Buttons that follow the controller's state, and lists to choose from."""

from collections.abc import Callable, Mapping
from typing import Any

from magicgui.widgets import ComboBox, PushButton

from napari_rpnn.viewer.control.controller import Controller


def make_button(
    controller: Controller, text: str, tooltip: str, action: Callable[[], object], kind: str = "anything"
) -> PushButton:
    """Make a button of a `kind` that `DockState.allows`, whose failure is one sentence in the dock."""
    button = PushButton(text=text, name=text.strip("…").lower().replace(" ", "_"), tooltip=tooltip)
    button.clicked.connect(lambda: controller.act(action))
    enable_for(controller, button, kind)
    return button


def enable_for(controller: Controller, control: Any, kind: str) -> None:
    """Enable a control for as long as the state allows its kind."""
    control.enabled = controller.state.allows(kind)
    controller.state_changed.connect(lambda state: setattr(control, "enabled", state.allows(kind)))


def make_choice(choices: Mapping[str, str], tooltip: str) -> ComboBox:
    """Make a list of texts, whose value is the key of the chosen one."""
    return ComboBox(choices=[(text, key) for key, text in choices.items()], tooltip=tooltip)
