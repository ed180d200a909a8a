"""How long each band is tuned."""

import numpy as np

FIRST = 20
MOST = 80


def iterations(gap: float | None, alpha: float) -> int:
    """Return `min(alpha * gap, 80)` for a band `gap` nm from the one before, and 20 for the first band.

    An alpha of 0 turns tuning off for the first band too.
    """
    if alpha == 0:
        return 0
    return FIRST if gap is None else min(round(alpha * gap), MOST)


def gaps(centres: np.ndarray, usable: np.ndarray, order: list[int]) -> dict[int, float | None]:
    """Return each usable band's distance in nm from the usable band before it in `order`."""
    chain = [index for index in order if usable[index]]
    return dict(zip(chain, [None, *np.abs(np.diff(centres[chain])).tolist()], strict=False))
