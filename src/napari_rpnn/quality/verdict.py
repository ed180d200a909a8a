"""What Wald's protocol says of a scene, by wavelength and in a sentence."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_rpnn.notices import Notice, warning
from napari_rpnn.scene.bands import format_ranges

_MOST_RANGES = 4
_WORTH_A_RANGE = 0.01  # What a further range must take off the mean square of the logarithm of the shares.
# Shares of EXP's error.
_NO_BETTER = 0.98
_LITTLE = 0.85
_FRACTIONS = {
    0.1: "a tenth",
    0.2: "a fifth",
    0.25: "a quarter",
    1 / 3: "a third",
    0.5: "half",
    2 / 3: "two thirds",
    0.75: "three quarters",
}


@dataclass(frozen=True, eq=False)
class Verdict:
    """How well a scene can be sharpened, by Wald's protocol: the pair is degraded and fused, and the cube is the truth.

    Attributes:
        numbers: Those in the input of the bands that were checked, by ascending wavelength.
        wavelengths: Theirs in nm, if known.
        errors: Each band's RMS error in the data's units, by method: the one checked, "exp" and a classical rival.
        method: The one that was checked.
        ratio: By how much the pair was degraded. On a small cube it is less than the pair's own.
    """

    numbers: np.ndarray
    wavelengths: np.ndarray | None
    errors: dict[str, np.ndarray]
    method: str
    ratio: int

    @property
    def shares(self) -> np.ndarray:
        """Each band's error over that of interpolation."""
        tiny = np.finfo(float).tiny
        return (self.errors[self.method] + tiny) / (self.errors["exp"] + tiny)

    @property
    def summary(self) -> str:
        """A sentence for each of up to four ranges of wavelength."""
        logs = np.log(self.shares.clip(0.05, 1.2))
        ranges: list[tuple[int, int, str]] = []
        for start, stop in pairwise(_steps(logs)):
            words = _words(float(np.exp(np.median(logs[start:stop]))))
            if ranges and ranges[-1][2] == words:
                start = ranges.pop()[0]
            ranges.append((start, stop, words))
        return " ".join(f"{self._where(start, stop - 1)} {words}." for start, stop, words in ranges)

    @property
    def warnings(self) -> list[Notice]:
        """A warning if some bands are no better than by interpolation."""
        failed = np.flatnonzero(self.shares >= _NO_BETTER)
        if self.method == "exp" or not failed.size:
            return []
        runs = np.split(failed, np.flatnonzero(np.diff(failed) > 1) + 1)
        places = ", ".join(self._where(int(run[0]), int(run[-1])).lower() for run in runs)
        text = (
            f"The result is no better than interpolation {places}. The cube may be noisy there, or show what the "
            "sharp image does not. Do not rely on the fine detail of those bands."
        )
        return [warning("no-better-than-exp", text)]

    def _where(self, first: int, last: int) -> str:
        if self.wavelengths is None:
            low, high = sorted(self.numbers[[first, last]].tolist())
            return f"In band{'s' * (first != last)} {format_ranges(list(range(low, high + 1)))}"
        low, high = (f"{self.wavelengths[at]:.0f}" for at in (first, last))
        return f"At {low} nm" if first == last else f"From {low} to {high} nm"


def _words(share: float) -> str:
    if share >= _NO_BETTER:
        return "the result is no better than interpolation"
    if share >= _LITTLE:
        return "the sharp image helps little"
    nearest = min(_FRACTIONS, key=lambda fraction: abs(np.log(fraction / share)))
    return f"the error is {_FRACTIONS[nearest]} of interpolation's"


def _steps(values: np.ndarray) -> list[int]:
    """Return the edges of a few ranges in which `values` are about constant, by binary segmentation."""

    def cost(edges: list[int]) -> float:
        return sum(values[start:stop].var() * (stop - start) for start, stop in pairwise(edges)) / len(values)

    edges = [0, len(values)]
    while len(edges) <= min(_MOST_RANGES, len(values) - 1):
        best = min((sorted([*edges, at]) for at in range(len(values)) if at not in edges), key=cost)
        if cost(edges) - cost(best) < _WORTH_A_RANGE:
            break
        edges = best
    return edges
