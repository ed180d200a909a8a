"""The one type of all that is said of a pair or a run, short of an error."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Self


@dataclass(frozen=True, eq=False)
class Notice(str):
    """Something that was assumed, measured or left out. It is also a `str`, which holds its text.

    Attributes:
        text: One or more sentences. Their words may change between releases.
        doubt: Whether it is a warning: a guess or a fault that may spoil the result.
        code: Names its kind, such as "clipped", and stays the same in later releases.
        detail: Whether it is a measurement, to be shown on request.
    """

    text: str
    doubt: bool = False
    code: str = ""
    detail: bool = False

    def __new__(cls, text: str, *_: Any, **__: Any) -> Self:
        return super().__new__(cls, text)

    @property
    def level(self) -> Literal["warning", "note", "detail"]:
        """Its level: "warning", "note" or "detail"."""
        if self.doubt:
            return "warning"
        return "detail" if self.detail else "note"


def warning(code: str, text: str) -> Notice:
    """Say what may spoil the result, its likely cause, and what to do."""
    return Notice(text, doubt=True, code=code)


def note(code: str, text: str) -> Notice:
    """Say what was done to the user's data."""
    return Notice(text, code=code)


def detail(code: str, text: str) -> Notice:
    """Give a measurement."""
    return Notice(text, code=code, detail=True)


def counted(count: int, noun: str) -> str:
    """Return "1 band" or "1,200 bands", say."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def notices_from(notes: Iterable[str | None]) -> list[Notice]:
    """Drop the empty ones of some notes. A user's own `Raster` may hold plain strings, which become notices."""
    return [entry if isinstance(entry, Notice) else note("input", entry) for entry in notes if entry]


def stored_notices(stored: dict[str, Any]) -> list[Notice]:
    """Invert `notices_to_dict`. Older formats have neither details nor codes."""
    doubts = stored.get("doubts", ())
    details = stored.get("details", ())
    codes = stored.get("codes", {})
    return [Notice(text, text in doubts, codes.get(text, ""), text in details) for text in stored.get("notices", ())]


def notices_to_dict(notices: list[Notice]) -> dict[str, Any]:
    """Return the texts of all `notices`, of the warnings and of the details, and each one's code, for JSON."""
    return {
        "notices": [notice.text for notice in notices],
        "doubts": [notice.text for notice in notices if notice.doubt],
        "details": [notice.text for notice in notices if notice.detail],
        "codes": {notice.text: notice.code for notice in notices},
    }


def with_notices(provenance: dict[str, Any], more: list[Notice]) -> dict[str, Any]:
    """Return a provenance with some `more` notices after its own."""
    return provenance | notices_to_dict([*stored_notices(provenance), *more])
