"""The quality indexes of the result, beside those of other methods."""

import math

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QGridLayout, QMenu, QPushButton, QWidget, QWidgetAction

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats.tables import write_table
from napari_rpnn.methods.registry import COMPARED
from napari_rpnn.settings import METHODS, Settings
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.dialogs import TABLE_FILTERS, ask_save
from napari_rpnn.viewer.dock.form import METHOD_TITLES
from napari_rpnn.viewer.dock.layout import column, labelled, make_label, make_table, row, show_rows
from napari_rpnn.viewer.dock.plots import GREEN
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.layers.layer_input import LayerInput

_HEADINGS = {
    "d_lambda": "Dλ ↓", "d_s": "Ds ↓", "q_star": "Q* ↑",
    "q2n": "Q2n ↑", "sam": "SAM ↓", "ergas": "ERGAS ↓", "psnr": "PSNR ↑",
}  # fmt: skip
_DECIMALS = {"q_star": 3, "q2n": 3, "sam": 2, "ergas": 2, "psnr": 2}
_GUIDE = (
    "The arrow points to better, and ★ marks the best. Dλ is the departure from the cube's spectra. Ds is the PAN's "
    "detail that is missing: pasting in the PAN makes it 0, right or wrong, and so raises Q*, which joins the two."
)
_RESULT = "this result"
_ScoreRows = dict[str, dict[str, float]]


class ScoresTab(Tab):
    """A table with a row for the result and for each chosen method."""

    title = "Scores"

    def __init__(self, controller: Controller, truth: ComboBox) -> None:
        super().__init__(controller)
        self.methods = {
            name: CheckBox(text=METHOD_TITLES.get(name, name), value=name in COMPARED and name != Settings.method)
            for name in METHODS
        }
        choices = QWidget()
        grid = QGridLayout(choices)
        for at, box in enumerate(self.methods.values()):
            grid.addWidget(box.native, at // 2, at % 2)
        self._pick = QPushButton("Methods")
        menu = QMenu(self._pick)
        action = QWidgetAction(self._pick)
        action.setDefaultWidget(choices)
        menu.addAction(action)
        self._pick.setMenu(menu)
        self._pick.setToolTip("The methods to compare.")
        button = self.add_button
        self.assess = button("Score", "Compute the quality indexes of the finished bands.", self._start, "use bands")
        self.compare = button("Compare", "Also fuse and score the same bands by each method.", self._compare, "try")
        self.save = button("Save CSV…", "Save the table.", self._save)
        self.table = make_table()
        controls = row(self.assess, self.compare, self._pick, labelled(("Truth", truth)), self.save, grow=[3])
        self.page = column(controls, self.table, make_label(_GUIDE, small=True), grow=[1])

    def _compare(self) -> None:
        self._start(*(name for name, box in self.methods.items() if box.value))

    def _start(self, *methods: str) -> None:
        pair = self.controller.pair
        scored = pair.result if self.controller.finished else None
        request = scored.request if scored else pair.request()
        layer = None if pair.truth is None else LayerInput.of(pair.truth)

        def scoring() -> Work[None]:
            from napari_rpnn.quality.scoring import assess_run, compare_methods

            run = (scored or (yield from pair.open_run(request))).run
            truth = layer.load(run.fused.shape[1:])[0] if layer else request.pair.truth
            if scored:
                pair.scores = {_RESULT: (yield from assess_run(run, truth))}
            elif not methods:
                raise InputError("Tick at least one of the Methods to compare.")
            for method in methods:
                bands = run.finished if scored else None
                done = yield from compare_methods(run.scene, run.settings, [method], truth, bands=bands)
                pair.scores = pair.scores | done

        pair.scores = {}
        self.controller.start_task(scoring(), lambda _: self.controller.message.emit("The scores are in the table."))

    def redraw(self) -> None:
        rows = self.controller.pair.scores
        keys = _indexes(rows)
        several = len(rows) > 1
        table = [[_short_title(name), _trades_away(name, rows)] for name in rows]
        for key in keys:
            values = [scores[key] for scores in rows.values()]
            best = (min if "↓" in _HEADINGS[key] else max)(filter(math.isfinite, values), default=None)
            for line, value in zip(table, values, strict=True):
                star = "★" if several and value == best else ""
                line.append(f"{value:.{_DECIMALS.get(key, 4)}f}{star}")
        show_rows(self.table, ["", "Trades away", *(_HEADINGS[key] for key in keys)], table)
        self.table.native.setColumnHidden(1, not several)
        for cell in self.table.native.findItems("★", Qt.MatchFlag.MatchEndsWith):
            cell.setForeground(QColor(GREEN))

    def _save(self) -> None:
        rows = self.controller.pair.scores
        if not (keys := _indexes(rows)):
            raise InputError("There are no scores yet: press Score or Compare first.")
        if target := ask_save(self.controller, "Save the scores", "scores.csv", TABLE_FILTERS):
            lines = [[name, *(float(scores[key]) for key in keys)] for name, scores in rows.items()]
            write_table(target.path, [["method", *keys], *lines], target.overwrite)
            self.controller.message.emit(f"Saved {target.path.name}.")


def _indexes(rows: _ScoreRows) -> list[str]:
    return [key for key in _HEADINGS if any(key in scores for scores in rows.values())]


def _short_title(method: str) -> str:
    """Return the abbreviation that the literature uses, or else the title without its remark."""
    title, _, remark = METHOD_TITLES.get(method, method).removesuffix(")").partition(" (")
    return remark if remark.isupper() else title


def _trades_away(name: str, rows: _ScoreRows) -> str:
    """Name what a row does clearly worse than the best row."""
    best = {key: min(scores[key] for scores in rows.values()) for key in ("d_lambda", "d_s")}
    worse = {
        "spectra": rows[name]["d_lambda"] > 2 * best["d_lambda"] + 0.005,
        "detail": rows[name]["d_s"] > best["d_s"] + 0.05,
    }
    return ", ".join(what for what, is_worse in worse.items() if is_worse)
