"""Export, settings files, the command line, and the runs that were left unexported."""

import time
from dataclasses import replace
from pathlib import Path

from magicgui.widgets import ComboBox
from qtpy.QtWidgets import QApplication, QMessageBox

from napari_rpnn.errors import InputError
from napari_rpnn.formats import DTYPES
from napari_rpnn.runs.cache import Leftover, cache_root
from napari_rpnn.runs.command import command_line, needs_file
from napari_rpnn.runs.recipe import Recipe, portable
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.image_layers import LayerData
from napari_rpnn.viewer.canvas.layer_input import source_of
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.form import spelled
from napari_rpnn.viewer.dock.layout import column, note, row, scrolled, tip
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.plugin.reader import read_layers
from napari_rpnn.viewer.workers import as_work


class FilesTab(Tab):
    """All that goes to or comes from the disk, but for the inputs."""

    title = "Files"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        button = controller.buttons.add
        self.dtype = ComboBox(choices=DTYPES, tooltip=tip("16-bit integers are half the size, and carry a scale."))
        self.save = button("Save settings…", "Write the settings to a file.", self._save_settings, lambda _: True)
        self.load = button(
            "Load settings…",
            "Read a settings file, or those in an earlier export.",
            self._load,
            lambda state: state.idle,
        )
        self.copy = button(
            "Copy command",
            "Copy the command line that does the same.",
            self._copy,
            lambda state: state.paired,
        )
        self.leftover = ComboBox(
            choices=lambda _: [(_describe(run), run.folder) for run in controller.leftovers],
            tooltip=tip("Bands that were fused and never exported."),
        )

        def any_left(state: DockState) -> bool:
            return state.idle and bool(state.leftovers)

        self.reopen = button("Reopen", "Show these bands, and fuse those that remain.", self._reopen, any_left)
        self.rescue = button("Save bands…", "Write these bands as they are.", lambda: self.export(self._left), any_left)
        self.discard = button("Discard", "Remove these bands from the disk.", self._discard, any_left)
        self.command = note()
        lines = column(
            ("Write as", self.dtype),
            row(self.save, self.load, self.copy),
            ("Unexported", self.leftover),
            row(self.reopen, self.rescue, self.discard),
            note(f"Working files are kept in {_from_home(cache_root())} until they are exported or discarded."),
            self.command,
        )
        self.fill(None, scrolled(lines))
        controller.state_changed.connect(lambda _: self.leftover.reset_choices())

    def export(self, source: Run | Leftover) -> None:
        """Ask for a file, and write the finished bands to it."""
        if target := self.ask_save("Export the fused bands", "fused.tif", dialogs.CUBES):
            work = source.export(target.path, format=target.format, dtype=self.dtype.value, overwrite=target.overwrite)
            self.controller.perform(work, lambda _: self._changed(f"Exported {target.path}."))

    def _changed(self, text: str) -> None:
        self.controller.said.emit(text)
        self.controller.look_for_leftovers()

    def _save_settings(self) -> str | None:
        recipe = portable(self.controller.recipe())
        if not (target := self.ask_save("Save the settings", "settings.json", dialogs.SETTINGS)):
            return None
        recipe.save(target.path, overwrite=target.overwrite)
        self.controller.said.emit(f"Saved {target.path.name}.")
        return str(target.path)

    def _load(self) -> None:
        if path := dialogs.ask_open(
            self, "Load settings", "Settings or an export (*.json *.tif *.tiff *.hdr *.img *.mat)"
        ):
            self.controller.perform(as_work(Recipe.load, path), self._loaded)

    def _loaded(self, recipe: Recipe) -> None:
        self._apply(recipe)
        own = len(recipe.tuned | recipe.retuned)
        text = f" {own} bands have sliders of their own, until Reset." if own else ""
        text += f" They end after {recipe.count} bands, until Reset." if recipe.count else ""
        self.controller.said.emit(f"The settings are loaded.{text}")

    def _apply(self, recipe: Recipe) -> None:
        self.controller.form.load(recipe)
        if recipe.wavelengths:
            self.controller.picker.wavelengths.value = spelled(recipe.wavelengths)

    def _copy(self) -> None:
        request, recipe = self.controller.request(), self.controller.recipe()
        listed = str(request.wavelengths.absolute()) if isinstance(request.wavelengths, Path) else None
        saved = None
        if needs_file(recipe, listed) and not (saved := self._save_settings()):
            raise InputError("Flags alone cannot say these settings: the command needs them saved to a file.")
        text = command_line(
            request.sources or ["CUBE.tif", "PAN.tif"], "fused.tif", recipe, saved, listed, self.dtype.value
        )
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        self.command.setText(text)
        advice = "" if request.sources else " These layers have no files: save them, and put their names in."
        self.controller.said.emit(f"The command is copied.{advice}")

    @property
    def _left(self) -> Leftover:
        return next(run for run in self.controller.leftovers if run.folder == self.leftover.value)

    def _reopen(self) -> None:
        left = self._left
        known = {source_of(layer) for layer in self.controller.picker.inputs}
        missing = [path for path in left.sources if path not in known]
        self.controller.perform(as_work(read_layers, missing), lambda layers: self._resume(left, layers))

    def _resume(self, left: Leftover, layers: list[LayerData]) -> None:
        controller, picker = self.controller, self.controller.picker
        for data, options, _ in layers:
            controller.viewer.add_image(data, **options)
        if left.sources:
            cubes, pans = ([one for one in picker.inputs if source_of(one) == left.sources[at]] for at in (0, -1))
            picker.cube.value, picker.pan.value = cubes[0], pans[-1]
        elif not picker.paired:
            raise InputError("These bands came from layers without files: open that cube and PAN first.")
        picker.wavelengths.value = ""
        # The device is this session's to choose, as after running out of memory on another.
        settings = replace(left.recipe.settings, device=controller.form.controls["device"].value)
        self._apply(replace(left.recipe, settings=settings))
        controller.start(left.folder)

    def _discard(self) -> None:
        left = self._left
        answer = QMessageBox.question(self, "Discard", f"Remove {left.done} fused bands from the disk for good?")
        if answer == QMessageBox.StandardButton.Yes:
            self.controller.perform(as_work(left.discard), lambda _: self._changed(f"Discarded {left.done} bands."))


def _describe(run: Leftover) -> str:
    name = Path(run.sources[0]).name if run.sources else "layers"
    try:
        when = time.strftime(", %d %b %H:%M", time.localtime(run.folder.stat().st_mtime))
    except OSError:
        when = ""
    return f"{run.done} of {run.total} bands, {run.recipe.settings.method}, {name}{when}"


def _from_home(path: Path) -> Path:
    return "~" / path.relative_to(Path.home()) if path.is_relative_to(Path.home()) else path
