"""What is said of all the bands at the end of a run."""

from dataclasses import dataclass

from napari_rpnn.notices import Notice, counted, note
from napari_rpnn.scene.bands import format_ranges
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.scene import Scene


@dataclass(frozen=True)
class FinishedBand:
    """A band's shift and blur, and how many of its values were `clipped`: raised from below 0."""

    model: BandModel
    clipped: int


def describe_clipping(scene: Scene, bands: dict[int, FinishedBand]) -> Notice | None:
    """Count the clipped values of some bands in a sentence, or nothing if they have none."""
    counts = {index: band.clipped for index, band in bands.items() if band.clipped}
    if not counts:
        return None
    total = sum(counts.values())
    worst = max(counts, key=counts.__getitem__)
    numbers = format_ranges(scene.numbers[list(counts)].tolist())
    share = counts[worst] / (scene.shape[1] * scene.shape[2])
    where = f"bands {numbers}" if len(counts) > 1 else f"band {numbers}"
    return note(
        "clipped",
        f"Clipped: {counted(total, 'value')} in {where} had to be raised "
        f"from below 0, though the cube has no negative value. "
        f"That is at most {100 * share:.2g}% of a band ({scene.label(worst)}).",
    )
