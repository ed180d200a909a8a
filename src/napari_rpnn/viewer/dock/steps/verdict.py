"""Step 4: the verdict in a sentence, and the warnings."""

from collections.abc import Iterable
from html import escape

import numpy as np
from qtpy.QtCore import QSize
from qtpy.QtGui import QTextCursor
from qtpy.QtWidgets import QPlainTextEdit

from napari_rpnn.notices import Notice
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.plots import ORANGE


class NoticeBox(QPlainTextEdit):
    """Some paragraphs, of which the warnings are in bold orange."""

    def __init__(self, placeholder: str) -> None:
        super().__init__()
        self._paragraphs: list[str] = []
        self.setReadOnly(True)
        self.setPlaceholderText(placeholder)
        self.setMinimumHeight(40)

    def sizeHint(self) -> QSize:
        return self.minimumSize()

    minimumSizeHint = sizeHint

    def write(self, paragraphs: Iterable[str]) -> None:
        paragraphs = list(filter(None, paragraphs))
        if paragraphs == self._paragraphs:
            return  # The user's place in the text stays.
        self._paragraphs = paragraphs
        self.clear()
        for text in paragraphs:
            html = escape(text)
            if isinstance(text, Notice) and text.doubt:
                html = f"<b style='color: {ORANGE}'>Warning: {html}</b>"
            self.appendHtml(f"<span style='white-space: pre-wrap'>{html}</span>")
        self.moveCursor(QTextCursor.MoveOperation.Start)


def verdict_paragraphs(controller: Controller) -> list[str]:
    """Return the verdict on the pair in view, and its warnings."""
    if not (described := controller.pair.result or controller.pair.opened):
        return []
    warnings = [notice for notice in described.notices if notice.doubt]
    if isinstance(verdict := described.verdict, Verdict):
        return [*warnings, _sentence(verdict)]
    checking = "Checking the result…" if controller.finished and not controller.fusing else ""
    return [verdict or checking, *warnings]


def _sentence(verdict: Verdict) -> str:
    shares = verdict.shares
    text = f"Tested on this scene, the error is {np.median(shares):.0%} of interpolation's"
    if np.ptp(shares) < 0.1:
        return f"{text}."
    return f"{text}, from {_share_in_band(verdict, shares.argmin())} to {_share_in_band(verdict, shares.argmax())}."


def _share_in_band(verdict: Verdict, at: np.intp) -> str:
    where = f"in band {verdict.numbers[at]}" if verdict.wavelengths is None else f"at {verdict.wavelengths[at]:.0f} nm"
    return f"{verdict.shares[at]:.0%} {where}"
