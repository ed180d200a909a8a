"""Remake the pictures in docs/images from the sample, in a real window of 1440 x 900.

    xvfb-run -a -s "-screen 0 1440x900x24" python scripts/screenshots.py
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
    viewer.window.resize(1440, 900)
    controller = dock.controller

    def press(*buttons: object) -> None:
        for button in buttons:
            button.native.click()
            wait(lambda: not controller.workers.jobs)
            if dock.status.error:
                raise SystemExit(dock.status.error)

    def shoot(name: str, page: object, *, whole: bool = False) -> None:
        dock.tabs.setCurrentWidget(page)
        wait(milliseconds=400)
        picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
        if not whole:
            picture = picture.crop((dock.parent().x(), 20, picture.width, picture.height - 30))
        picture.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=20, dither=Image.Dither.NONE).save(
            IMAGES / f"{name}.png", optimize=True
        )

    IMAGES.mkdir(exist_ok=True)
    dock.run.native.click()
    wait(lambda: controller.state.finished > 38 or dock.status.error)
    shoot("sample", dock.losses, whole=True)
    wait(lambda: controller.state.idle)

    viewer.dims.set_point(0, 38)
    press(dock.trial.sweep)
    shoot("sweep", dock.trial)

    press(dock.trial.back, dock.views.colour)
    dock.tabs.setCurrentWidget(dock.spectra)
    dock.spectra.pin((110, 100))
    viewer.cursor.position = (38, 60, 30)
    shoot("spectra", dock.spectra)

    dock.views.kind.value = "detail"
    press(dock.views.map)
    shoot("quality", dock.quality)

    press(dock.trial.back, dock.scores.compare)
    shoot("scores", dock.scores)
    controller.run.store.mark_exported()
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Neither the user's preferences nor their working files may show in the pictures, or be changed by them.
        os.environ |= {"NAPARI_CONFIG": str(Path(folder) / "napari.yaml"), "NAPARI_RPNN_WORK": folder}
        main()
