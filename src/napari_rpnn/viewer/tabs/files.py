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
from napari_rpnn.viewer import dialogs
from napari_rpnn.viewer.contents import source_of
from napari_rpnn.viewer.form import spelled
from napari_rpnn.viewer.jobs import call
from napari_rpnn.viewer.layers import LayerData
from napari_rpnn.viewer.reader import read_layers
from napari_rpnn.viewer.session import Session
from napari_rpnn.viewer.state import State
from napari_rpnn.viewer.tabs.page import Page
from napari_rpnn.viewer.widgets import column, note, row, scrolled, tip


class Files(Page):
    """All that goes to or comes from the disk, but for the inputs."""

    title = "Files"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        button = session.buttons.add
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
            choices=lambda _: [(_describe(run), run.folder) for run in session.leftovers],
            tooltip=tip("Bands that were fused and never exported."),
        )

        def any_left(state: State) -> bool:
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
        session.state_changed.connect(lambda _: self.leftover.reset_choices())

    def export(self, source: Run | Leftover) -> None:
        """Ask for a file, and write the finished bands to it."""
        if target := self.ask_save("Export the fused bands", "fused.tif", dialogs.CUBES):
            work = source.export(target.path, format=target.format, dtype=self.dtype.value, overwrite=target.overwrite)
            self.session.perform(work, lambda _: self._changed(f"Exported {target.path}."))

    def _changed(self, text: str) -> None:
        self.session.said.emit(text)
        self.session.look_for_leftovers()

    def _save_settings(self) -> str | None:
        recipe = portable(self.session.recipe())
        if not (target := self.ask_save("Save the settings", "settings.json", dialogs.SETTINGS)):
            return None
        recipe.save(target.path, overwrite=target.overwrite)
        self.session.said.emit(f"Saved {target.path.name}.")
        return str(target.path)

    def _load(self) -> None:
        if path := dialogs.ask_open(
            self, "Load settings", "Settings or an export (*.json *.tif *.tiff *.hdr *.img *.mat)"
        ):
            self.session.perform(call(Recipe.load, path), self._loaded)

    def _loaded(self, recipe: Recipe) -> None:
        self._apply(recipe)
        own = len(recipe.tuned | recipe.retuned)
        text = f" {own} bands have sliders of their own, until Reset." if own else ""
        text += f" They end after {recipe.count} bands, until Reset." if recipe.count else ""
        self.session.said.emit(f"The settings are loaded.{text}")

    def _apply(self, recipe: Recipe) -> None:
        self.session.form.load(recipe)
        if recipe.wavelengths:
            self.session.picker.wavelengths.value = spelled(recipe.wavelengths)

    def _copy(self) -> None:
        request, recipe = self.session.request(), self.session.recipe()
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
        self.session.said.emit(f"The command is copied.{advice}")

    @property
    def _left(self) -> Leftover:
        return next(run for run in self.session.leftovers if run.folder == self.leftover.value)

    def _reopen(self) -> None:
        left = self._left
        known = {source_of(layer) for layer in self.session.picker.inputs}
        missing = [path for path in left.sources if path not in known]
        self.session.perform(call(read_layers, missing), lambda layers: self._resume(left, layers))

    def _resume(self, left: Leftover, layers: list[LayerData]) -> None:
        session, picker = self.session, self.session.picker
        for data, options, _ in layers:
            session.viewer.add_image(data, **options)
        if left.sources:
            cubes, pans = ([one for one in picker.inputs if source_of(one) == left.sources[at]] for at in (0, -1))
            picker.cube.value, picker.pan.value = cubes[0], pans[-1]
        elif not picker.paired:
            raise InputError("These bands came from layers without files: open that cube and PAN first.")
        picker.wavelengths.value = ""
        # The device is this session's to choose, as after running out of memory on another.
        settings = replace(left.recipe.settings, device=session.form.controls["device"].value)
        self._apply(replace(left.recipe, settings=settings))
        session.start(left.folder)

    def _discard(self) -> None:
        left = self._left
        answer = QMessageBox.question(self, "Discard", f"Remove {left.done} fused bands from the disk for good?")
        if answer == QMessageBox.StandardButton.Yes:
            self.session.perform(call(left.discard), lambda _: self._changed(f"Discarded {left.done} bands."))


def _describe(run: Leftover) -> str:
    name = Path(run.sources[0]).name if run.sources else "layers"
    try:
        when = time.strftime(", %d %b %H:%M", time.localtime(run.folder.stat().st_mtime))
    except OSError:
        when = ""
    return f"{run.done} of {run.total} bands, {run.recipe.settings.method}, {name}{when}"


def _from_home(path: Path) -> Path:
    return "~" / path.relative_to(Path.home()) if path.is_relative_to(Path.home()) else path
