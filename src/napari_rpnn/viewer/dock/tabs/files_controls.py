"""Settings files, the command line, and the runs that were left unexported."""

import time
from functools import partial
from pathlib import Path

from magicgui.widgets import ComboBox
from qtpy.QtWidgets import QApplication, QMessageBox

from napari_rpnn.errors import InputError
from napari_rpnn.runs.command import command_line, needs_file
from napari_rpnn.runs.inputs.recipe import Recipe, portable
from napari_rpnn.runs.store.cache import Leftover, cache_root
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.file_opener import FileOpener
from napari_rpnn.viewer.control.request import RunRequest
from napari_rpnn.viewer.control.settings_files import load_settings, recipe_to_save
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.buttons import make_button
from napari_rpnn.viewer.dock.layout import column, labelled, make_label, row
from napari_rpnn.viewer.dock.steps.exporting import ExportStep
from napari_rpnn.viewer.workers import as_work


class FilesControls:
    """Saves and loads settings, and recovers unexported runs."""

    def __init__(self, controller: Controller, opener: FileOpener, export: ExportStep) -> None:
        self.controller = controller
        self._opener = opener
        self._export = export
        button = partial(make_button, controller)
        self.save = button("Save settings…", "Write the settings to a file.", self._save_settings)
        self.load = button("Load settings…", "Read a settings file, or an earlier export.", self._load, "start")
        self.copy = button("Copy command", "Copy the command line that does the same.", self._copy, "use pair")
        self.leftover = ComboBox(
            choices=lambda _: [(_describe(run), run.folder) for run in controller.leftovers],
            tooltip=f"Bands that were fused and never exported. They are kept in {cache_root()}.",
        )
        self.reopen = button("Reopen", "Show these bands, and fuse the rest.", self._reopen, "recover")
        self.rescue = button("Save bands…", "Write these bands without fusing the rest.", self._rescue, "recover")
        self.discard = button("Discard", "Remove these bands from the disk.", self._discard, "recover")
        self.command = make_label()
        self.box = column(
            labelled(
                ("Settings", row(self.save, self.load, self.copy)),
                ("Unexported", row(self.leftover, self.reopen, self.rescue, self.discard, grow=[0])),
            ),
            self.command,
        )
        self.command.hide()
        controller.changed.connect(self.leftover.reset_choices)

    def _report(self, text: str) -> None:
        self.controller.message.emit(text)
        self.controller.refresh_leftovers()

    def _save_settings(self) -> None:
        self.controller.workers.start(recipe_to_save(self.controller), lambda found: self._write_settings(found[0]))

    def _write_settings(self, recipe: Recipe) -> str | None:
        """Ask for a file and save the recipe. Return its path, or None if the user cancels."""
        target = dialogs.ask_save(self.controller, "Save the settings", "settings.json", dialogs.SETTINGS_FILTERS)
        if not target:
            return None
        portable(recipe).save(target.path, overwrite=target.overwrite)
        self.controller.message.emit(f"Saved {target.path.name}.")
        return str(target.path)

    def _load(self) -> None:
        filters = "Settings or an export (*.json *.tif *.tiff *.hdr *.img *.mat)"
        if path := dialogs.ask_open("Load settings", filters):
            load_settings(self.controller, path)

    def _copy(self) -> None:
        request = self.controller.pair.request()
        work = recipe_to_save(self.controller)
        self.controller.workers.start(work, lambda found: self._copy_command(request, *found))

    def _copy_command(self, request: RunRequest, recipe: Recipe, edited: bool) -> None:
        listed = str(request.wavelengths.absolute()) if isinstance(request.wavelengths, Path) else None
        saved = None
        if needs_file(recipe, listed) and not (saved := self._write_settings(recipe)):
            raise InputError("The command needs these settings saved to a file, and none was chosen.")
        sources = [] if edited else request.pair.sources
        output = self._export.output(Path("fused.tif"))
        text = command_line(sources or ["CUBE.tif", "PAN.tif"], output, recipe, saved, listed)
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        self.command.setText(text)
        self.command.show()
        cause = "A layer was edited or drawn here" if edited else "These layers have no files"
        advice = "" if sources else f" {cause}: save the layers, and put their names in."
        self.controller.message.emit(f"The command is copied.{advice}")

    @property
    def _selected_leftover(self) -> Leftover:
        return next(run for run in self.controller.leftovers if run.folder == self.leftover.value)

    def _reopen(self) -> None:
        self._opener.reopen(self._selected_leftover)

    def _rescue(self) -> None:
        self._export.rescue(self._selected_leftover)

    def _discard(self) -> None:
        left = self._selected_leftover
        answer = QMessageBox.question(self.box.native, "Discard", f"Remove {left.done} fused bands for good?")
        if answer == QMessageBox.StandardButton.Yes:
            self.controller.start_task(as_work(left.discard), lambda _: self._report(f"Discarded {left.done} bands."))


def _describe(run: Leftover) -> str:
    name = Path(run.sources[0]).name if run.sources else "layers"
    try:
        when = time.strftime(", %d %b %H:%M", time.localtime(run.folder.stat().st_mtime))
    except OSError:
        when = ""
    return f"{run.done} of {run.total} bands, {run.recipe.settings.method}, {name}{when}"
