"""Controls that follow the controller's state."""

from collections.abc import Callable, Mapping
from typing import Any

from magicgui.widgets import ComboBox, PushButton

from napari_rpnn.viewer.control.controller import Controller


def make_button(
    controller: Controller, text: str, tooltip: str, action: Callable[[], object], kind: str = "anything"
) -> PushButton:
    """Make a button of a `kind` that `Controller.allows`, whose failure is one sentence in the dock."""
    button = PushButton(text=text, name=text.strip("…").lower().replace(" ", "_"), tooltip=tooltip)
    button.clicked.connect(lambda: controller.act(action))
    return enable_for(controller, button, kind)


def enable_for(controller: Controller, control: Any, kind: str) -> Any:
    """Enable a control for as long as the state allows its kind, and return it."""
    controller.changed.connect(lambda: control.native.setEnabled(controller.allows(kind)))
    return control


def make_choice(choices: Mapping[str, str], tooltip: str) -> ComboBox:
    """Make a list of texts, whose value is the key of the chosen one."""
    return ComboBox(choices=[(text, key) for key, text in choices.items()], tooltip=tooltip)


def show_value(control: Any, value: object) -> None:
    """Set a control, but not as the user's choice."""
    with control.changed.blocked():
        if isinstance(control, ComboBox):
            control.reset_choices()
        control.value = value
