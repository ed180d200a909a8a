"""Step 5: writing the cube, or what is made from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from magicgui.widgets import CheckBox, ComboBox

from napari_rpnn.derived.indices import INDICES, make_index
from napari_rpnn.derived.results import Result
from napari_rpnn.derived.spectra import tabulate
from napari_rpnn.errors import InputError
from napari_rpnn.events import Event, Work, observe
from napari_rpnn.formats.writers.output import DTYPES, Output, check_page
from napari_rpnn.notices import Notice, counted
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.viewer.canvas.comparisons import predicted_error
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock import dialogs
from napari_rpnn.viewer.dock.buttons import make_button, make_choice
from napari_rpnn.viewer.dock.layout import row

_KINDS = {
    "cube": "The cube",
    "both": "The cube, and its report beside it",
    "stack": "The cube, with the sharp bands",
    "report": "The report",
    "error": "The predicted error",
    "spectra": "The spectra of the plots and pins",
    **{key: f"The index {index.name}" for key, index in INDICES.items()},
}


class ExportStep:
    """Its `dtype`, `compress` and `overviews` lie under Advanced."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.kind = make_choice(_KINDS, "What to write. The next dialog offers the cube's formats.")
        self.export = make_button(controller, "Export", "Write it from the finished bands.", self._export, "use bands")
        self.dtype = ComboBox(choices=DTYPES, tooltip="16-bit integers are half the size, and carry a scale.")
        self.compress = CheckBox(text="Compress", tooltip="Compress a GeoTIFF, without loss.")
        self.overviews = CheckBox(text="Overviews", tooltip="Add the reduced copies that a GIS draws when zoomed out.")
        self.box = row(self.export, self.kind, grow=[1])
        self.export.min_width = 90

    def output(self, path: Path, format: str | None = None, overwrite: bool = False) -> Output:
        """Return the cube's output, as the controls describe it."""
        with_sharp = self.kind.value == "stack"
        return Output(path, format, self.dtype.value, overwrite, self.compress.value, self.overviews.value, with_sharp)

    def rescue(self, left: Leftover) -> None:
        """Ask for a file, and write the bands of a run that was left unexported."""
        bands = _band_count(left.done, left.total)
        if target := dialogs.ask_save(self._controller, f"Export {bands}", "fused.tif", dialogs.CUBE_FILTERS):
            output = replace(self.output(target.path, target.format, target.overwrite), with_sharp=False)
            self._start(left.write(output), f"Exported {bands} to {target.path.name}.")

    def _export(self) -> None:
        pair = self._controller.pair
        run = self._controller.require_result().run
        kind = self.kind.value
        if kind == "report":
            self._write("report", ".html", dialogs.REPORT_FILTERS, partial(_writing_report, run))
        elif kind == "error":
            predicted_error(run)  # It refuses a method without one, before a file is asked for.
            self._write("error", ".tif", dialogs.IMAGE_FILTERS, partial(_writing_error, run))
        elif kind == "spectra":
            if not (plots := pair.placed(pair.plots)):
                raise InputError("There are no plots yet: load or pin some under Spectra.")
            self._write("spectra", ".csv", dialogs.TABLE_FILTERS, partial(tabulate, Result(run), plots))
        elif kind in INDICES:
            self._write(INDICES[kind].name, ".tif", dialogs.IMAGE_FILTERS, partial(_writing_index, run, kind))
        else:
            self._write_cube(run, with_report=kind == "both")

    def _write_cube(self, run: Run, with_report: bool) -> None:
        bands = _band_count(len(run.finished), len(run.fused))
        target = dialogs.ask_save(self._controller, f"Export {bands}", "fused.tif", dialogs.CUBE_FILTERS)
        if not target:
            return
        output = self.output(target.path, target.format, target.overwrite)
        page = target.path.with_suffix(".html")
        if with_report:
            check_page(page, False, ())  # The dialog asked only about the cube's name.

        def writing() -> Work[None]:
            yield from run.write(output)
            if with_report:
                yield from _writing_report(run, page, False)

        more = {"both": f", with {page.name}", "stack": ", with the sharp bands"}.get(self.kind.value, "")
        self._start(writing(), f"Exported {bands} to {target.path.name}{more}.")

    def _write(self, what: str, suffix: str, filters: dict[str, str], writing: Callable[[Path, bool], Work]) -> None:
        if target := dialogs.ask_save(self._controller, f"Export the {what}", what + suffix, filters):
            self._start(writing(target.path, target.overwrite), f"Exported the {what} to {target.path.name}.")

    def _start(self, work: Work, text: str) -> None:
        """Do the work, and then say the `text` with any notices of its own."""
        said = [text]

        def see(event: Event) -> None:
            if isinstance(event, Notice) and not event.detail and event.code != "verdict":  # That is in sight already.
                said.append(event.text)

        def done(_: object) -> None:
            self._controller.message.emit(" ".join(said))
            self._controller.refresh_leftovers()

        self._controller.start_task(observe(work, see), done)


def _band_count(done: int, total: int) -> str:
    return counted(done, "band") if done == total else f"only {done} of {total} bands"


def _writing_report(run: Run, path: Path, overwrite: bool) -> Work[None]:
    from napari_rpnn.quality.reporting import report_of_run

    yield from report_of_run(run, path, overwrite)


def _writing_error(run: Run, path: Path, overwrite: bool) -> Work[None]:
    from napari_rpnn.quality.finished import Finished
    from napari_rpnn.quality.reporting import write_error

    result = Finished.of(run.require().raster(), run.inputs)
    yield from write_error(result, run.fusion, Output(path, overwrite=overwrite))


def _writing_index(run: Run, name: str, path: Path, overwrite: bool) -> Work[None]:
    yield from make_index(Result(run).raster, name, Output(path, overwrite=overwrite))
