"""Buttons and check boxes that follow the controller's state."""

from collections.abc import Callable, Mapping
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, PushButton

from napari_rpnn.viewer.connections import Toggle
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.dock.layout import wrap_tooltip

EnableRule = Callable[[DockState], object]


def make_button(
    controller: Controller, text: str, tooltip: str, action: Callable[[], object], when: EnableRule = bool
) -> PushButton:
    """Make a button that is enabled `when` the state allows, and whose failure is one sentence in the dock."""
    button = PushButton(text=text, name=text.strip("…").lower().replace(" ", "_"), tooltip=wrap_tooltip(tooltip))
    button.clicked.connect(lambda: controller.act(action))
    enable_when(controller, button, when)
    return button


def enable_when(controller: Controller, control: Any, when: EnableRule) -> None:
    """Enable a control for as long as the state passes a rule."""

    def apply(state: DockState) -> None:
        control.enabled = bool(when(state))

    controller.state_changed.connect(apply)
    apply(controller.state)


def make_choice(choices: Mapping[str, str], tooltip: str) -> ComboBox:
    """Make a list of texts, whose value is the key of the chosen one."""
    return ComboBox(choices=[(text, key) for key, text in choices.items()], tooltip=wrap_tooltip(tooltip))


def make_check_box(toggle: Toggle, text: str, tooltip: str) -> CheckBox:
    """Make a check box that shows and changes an option."""
    box = CheckBox(value=toggle.value, text=text, tooltip=wrap_tooltip(tooltip))
    box.changed.connect(lambda value: toggle.set(value))
    toggle.changed.connect(box.native.setChecked)
    return box
