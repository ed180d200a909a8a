"""Sensor presets. Their MTF values are those customary in the literature, not measurements."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """A sensor's PAN range in nm, its MTF at the Nyquist frequency, and its band centres in nm where they are fixed."""

    pan_range: tuple[float, float]
    mtf_nyquist: float = 0.3
    centres: tuple[float, ...] = ()


PRESETS = {
    "prisma": Preset((400, 700)),
    "hyperion": Preset((480, 690)),
    "landsat8": Preset((503, 676), centres=(443, 482, 561, 655, 865, 1609, 2201)),
    "landsat9": Preset((503, 676), centres=(443, 482, 561, 655, 865, 1609, 2201)),
    "landsat7": Preset((516, 894), centres=(485, 560, 660, 835, 1650, 2220)),
    "worldview": Preset((460, 800), 0.35, (425, 480, 545, 605, 660, 725, 833, 950)),
    "ikonos": Preset((530, 935), 0.28, (480, 551, 665, 805)),
}
#: For a pair that names no sensor.
FALLBACK = PRESETS["prisma"]
