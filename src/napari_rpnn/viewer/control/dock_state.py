"""The one state from which every button of the dock is enabled or disabled."""

from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path


class Phase(Enum):
    """What is being done to the result."""

    IDLE = auto()
    RUNNING = auto()
    PAUSED = auto()
    STOPPING = auto()


@dataclass(frozen=True)
class DockState:
    """All that decides what a user may do.

    Attributes:
        phase: Whether bands are being fused or retuned.
        task: Whether a long task that reads the result is under way, such as an export.
        paired: Whether a cube and a PAN are picked.
        has_run: Whether a run is shown.
        finished: How many of its bands are fused.
        undoable: Whether any of them was retuned.
        leftovers: The folder of each unexported run among the working files, and how many bands it has.
    """

    phase: Phase = Phase.IDLE
    task: bool = False
    paired: bool = False
    has_run: bool = False
    finished: int = 0
    undoable: bool = False
    leftovers: tuple[tuple[Path, int], ...] = ()

    @property
    def idle(self) -> bool:
        return self.phase is Phase.IDLE and not self.task

    @property
    def can_pause(self) -> bool:
        return self.phase in (Phase.RUNNING, Phase.PAUSED)

    @property
    def can_stop(self) -> bool:
        return self.can_pause or self.task

    @property
    def bands_steady(self) -> bool:
        """Whether no band is changing and no task is under way."""
        return self.phase in (Phase.IDLE, Phase.PAUSED) and not self.task

    @property
    def can_export(self) -> bool:
        return self.bands_steady and self.finished > 0
