"""EXP, PAN and Fused side by side as a picture, for where there is no window."""

from pathlib import Path

from PIL import Image, ImageDraw

from napari_rpnn.formats.io.atomic import atomic
from napari_rpnn.quality.inspection import composite, stretch, to_bytes
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.lazy import LazyCube

# How much each view is enlarged, and in the picture's pixels the gap around it and the room for its caption.
_ZOOM = 3
_GAP = 8
_CAPTION = 32


def save_views(run: Run, path: Path) -> None:
    """Write a PNG of a small, finished run, in false colour."""
    exp, fused = composite(run, "false")
    pan = run.scene.pan
    views = {"EXP": exp, "PAN": to_bytes(pan, stretch(LazyCube.wrap(pan[None]), 0)), "Fused": fused}
    height, width = (_ZOOM * size for size in pan.shape)
    picture = Image.new("RGB", (3 * width + 4 * _GAP, height + _CAPTION + _GAP), "white")
    for place, (caption, view) in enumerate(views.items()):
        left = _GAP + place * (width + _GAP)
        picture.paste(Image.fromarray(view).resize((width, height), Image.Resampling.NEAREST), (left, _CAPTION))
        ImageDraw.Draw(picture).text((left, 5), caption, "black", font_size=20)
    with atomic(path) as temporary:
        picture.save(temporary)
