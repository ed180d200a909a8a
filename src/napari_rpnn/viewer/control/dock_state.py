"""The one state from which every control of the dock is enabled or disabled."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class DockState:
    """All that decides what a user may do.

    Attributes:
        working: Whether bands are being fused or retuned. That work may be `paused` or `stopping`.
        task: Whether a long task that reads the result is under way, such as an export.
        paired: Whether a cube and a PAN are picked.
        has_run: Whether a run is shown.
        finished: How many of its bands are fused.
        retuned: Whether any of them was fused again.
        leftovers: The folder of each unexported run among the working files, and how many bands it has.
    """

    working: bool = False
    paused: bool = False
    stopping: bool = False
    task: bool = False
    paired: bool = False
    has_run: bool = False
    finished: int = 0
    retuned: bool = False
    leftovers: tuple[tuple[Path, int], ...] = ()

    @property
    def idle(self) -> bool:
        return not (self.working or self.task)

    @property
    def bands_steady(self) -> bool:
        """Whether no band is changing and no task is under way."""
        return (self.paused or not self.working) and not self.task

    def allows(self, action: str) -> bool:
        """Return whether the controls of one kind are enabled."""
        return {
            "anything": True,
            "start": self.idle,
            "configure": not self.working,
            "pause": self.working and not (self.stopping or self.task),
            "stop": self.task or (self.working and not self.stopping),
            "use pair": self.paired,
            "try": self.paired and self.bands_steady,
            "inspect": self.has_run,
            "use bands": self.finished > 0 and self.bands_steady,
            "undo": self.retuned and self.idle,
            "recover": bool(self.leftovers) and self.idle,
        }[action]
