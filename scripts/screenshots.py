"""Remake the pictures in docs/images from the sample, in a real window of 1366 x 768.

    xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py
"""  # fmt: skip

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def wait(until: Callable[[], object] = lambda: True, milliseconds: int = 30) -> None:
    while True:
        loop = QEventLoop()
        QTimer.singleShot(milliseconds, loop.quit)
        loop.exec()
        if until():
            return


def main() -> None:
    from napari_rpnn.viewer.plugin.launch import open_window
    from napari_rpnn.viewer.plugin.sample import misaligned_sample_layers

    viewer, dock = open_window(misaligned_sample_layers())
    controller, look = dock.controller, dock.look

    def settle() -> None:
        wait(lambda: not (controller.workers.jobs or controller.connections.waiting))
        if dock.status.error:
            raise SystemExit(dock.status.error)

    def shoot(name: str, page: object, *, whole: bool = False) -> None:
        dock.tabs.setCurrentIndex(dock.pages.index(page))
        settle()
        wait(milliseconds=400)
        picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
        if not whole:
            picture = picture.crop((dock.native.parent().x(), 20, picture.width, picture.height - 22))
        picture.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=20, dither=Image.Dither.NONE).save(
            IMAGES / f"{name}.png", optimize=True
        )

    settle()
    dock.run.native.click()
    settle()
    viewer.dims.set_point(0, 9)
    shoot("sample", dock.adjust, whole=True)

    dock.beta.value = 3
    shoot("adjust", dock.adjust)
    dock.adjust.preview.native.click()
    dock.adjust.reset.native.click()

    look.colours.value = "ndvi"
    dock.tabs.setCurrentIndex(dock.pages.index(dock.spectra))
    settle()
    for pixel in ((22, 47), (50, 105), (120, 100)):
        dock.spectra.pin(controller.pair.result.frame.to_world(pixel))
    shoot("spectra", dock.spectra)
    controller.run.store.mark_exported()
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Neither the user's preferences nor their working files may show in the pictures, or be changed by them.
        os.environ |= {"NAPARI_CONFIG": str(Path(folder) / "napari.yaml"), "NAPARI_RPNN_WORK": folder}
        main()
