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
from napari_rpnn.viewer.canvas.image_layers import LayerData, file_layers
from napari_rpnn.viewer.canvas.layer_input import source_paths
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.control.request import RunRequest
from napari_rpnn.viewer.control.settings_files import LoadedSettings, read_settings
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.layout import form_box, hbox, in_scroll_area, make_label, wrap_tooltip
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import as_work


class FilesTab(Tab):
    """Exports results, saves and loads settings, and recovers unexported runs."""

    title = "Files"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        button = self.add_button
        self.dtype = ComboBox(
            choices=DTYPES, tooltip=wrap_tooltip("16-bit integers are half the size, and carry a scale.")
        )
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
            tooltip=wrap_tooltip("Bands that were fused and never exported."),
        )

        def any_left(state: DockState) -> bool:
            return state.idle and bool(state.leftovers)

        self.reopen = button("Reopen", "Show these bands, and fuse those that remain.", self._reopen, any_left)
        self.rescue = button(
            "Save bands…",
            "Write these bands without fusing the rest.",
            lambda: self.export(self._selected_leftover),
            any_left,
        )
        self.discard = button("Discard", "Remove these bands from the disk.", self._discard, any_left)
        self.command = make_label()
        lines = form_box(
            ("Write as", self.dtype),
            hbox(self.save, self.load, self.copy),
            ("Unexported", self.leftover),
            hbox(self.reopen, self.rescue, self.discard),
            make_label(f"Working files are kept in {_from_home(cache_root())} until they are exported or discarded."),
            self.command,
        )
        self.set_parts(None, in_scroll_area(lines))
        controller.state_changed.connect(lambda _: self.leftover.reset_choices())

    def export(self, source: Run | Leftover) -> None:
        """Ask for a file, and write the finished bands to it."""
        if target := self.ask_save("Export the fused bands", "fused.tif", dialogs.CUBE_FILTERS):
            work = source.export(target.path, format=target.format, dtype=self.dtype.value, overwrite=target.overwrite)
            self.controller.start_task(work, lambda _: self._report(f"Exported {target.path}."))

    def _report(self, text: str) -> None:
        self.controller.message.emit(text)
        self.controller.refresh_leftovers()

    def _save_settings(self) -> None:
        self.controller.workers.start(self.controller.recipe(), lambda found: self._write_settings(found[0]))

    def _write_settings(self, recipe: Recipe) -> str | None:
        """Ask for a file and save the recipe. Return its path, or None if the user cancels."""
        if not (target := self.ask_save("Save the settings", "settings.json", dialogs.SETTINGS_FILTERS)):
            return None
        portable(recipe).save(target.path, overwrite=target.overwrite)
        self.controller.message.emit(f"Saved {target.path.name}.")
        return str(target.path)

    def _load(self) -> None:
        filters, selection = "Settings or an export (*.json *.tif *.tiff *.hdr *.img *.mat)", self.controller.selection
        if path := dialogs.ask_open(self, "Load settings", filters):
            pair = selection.snapshot() if selection.paired and selection.cube is not selection.pan else None
            self.controller.start_task(as_work(read_settings, path, pair), self._loaded)

    def _loaded(self, loaded: LoadedSettings) -> None:
        self.controller.settings.load(loaded.recipe, show_wavelengths=loaded.show_wavelengths, notes=loaded.notes)
        self.controller.message.emit(loaded.message)

    def _copy(self) -> None:
        request = self.controller.request()
        self.controller.workers.start(self.controller.recipe(), lambda found: self._copy_command(request, *found))

    def _copy_command(self, request: RunRequest, recipe: Recipe, edited: bool) -> None:
        listed = str(request.wavelengths.absolute()) if isinstance(request.wavelengths, Path) else None
        saved = None
        if needs_file(recipe, listed) and not (saved := self._write_settings(recipe)):
            raise InputError("The command needs these settings saved to a file, and none was chosen.")
        sources = [] if edited else request.pair.sources
        text = command_line(sources or ["CUBE.tif", "PAN.tif"], "fused.tif", recipe, saved, listed, self.dtype.value)
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        self.command.setText(text)
        cause = "A layer was edited since it was opened" if edited else "These layers have no files"
        advice = "" if sources else f" {cause}: save the layers, and put their names in."
        self.controller.message.emit(f"The command is copied.{advice}")

    @property
    def _selected_leftover(self) -> Leftover:
        return next(run for run in self.controller.leftovers if run.folder == self.leftover.value)

    def _reopen(self) -> None:
        left = self._selected_leftover
        known = {path for layer in self.controller.selection.candidates for path in source_paths(layer)}
        missing = [path for path in left.sources if path not in known]
        self.controller.start_task(as_work(file_layers, missing), lambda layers: self._resume(left, layers))

    def _resume(self, left: Leftover, layers: list[LayerData]) -> None:
        controller, selection = self.controller, self.controller.selection
        for data, options, _ in layers:
            controller.viewer.add_image(data, **options)
        if left.sources:
            cubes, pans = (
                [layer for layer in selection.candidates if left.sources[at] in source_paths(layer)] for at in (0, -1)
            )
            selection.pick(cubes[0], pans[-1])
        elif not selection.paired:
            raise InputError("These bands came from layers without files: open that cube and PAN first.")
        # The device stays as it is now chosen, since the run may have ended for lack of memory on another.
        settings = replace(left.recipe.settings, device=controller.settings.values["device"])
        controller.settings.type_wavelengths("")
        controller.settings.load(replace(left.recipe, settings=settings))
        controller.fuse(left.folder)

    def _discard(self) -> None:
        left = self._selected_leftover
        answer = QMessageBox.question(self, "Discard", f"Remove {left.done} fused bands from the disk for good?")
        if answer == QMessageBox.StandardButton.Yes:
            self.controller.start_task(as_work(left.discard), lambda _: self._report(f"Discarded {left.done} bands."))


def _describe(run: Leftover) -> str:
    name = Path(run.sources[0]).name if run.sources else "layers"
    try:
        when = time.strftime(", %d %b %H:%M", time.localtime(run.folder.stat().st_mtime))
    except OSError:
        when = ""
    return f"{run.done} of {run.total} bands, {run.recipe.settings.method}, {name}{when}"


def _from_home(path: Path) -> Path:
    return "~" / path.relative_to(Path.home()) if path.is_relative_to(Path.home()) else path
