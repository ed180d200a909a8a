"""How long the dock makes a user wait on a generated PRISMA-like pair of 7200 x 7200 x 12, in a real window.

    xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/dock.py

For each action it prints the seconds until its effect is drawn, and the longest time that the window did not respond:
by the clock, and in CPU time of the window's thread, which other programs do not lengthen.
"""  # fmt: skip

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import table
from large_pairs import prisma
from qtpy.QtCore import QEventLoop, QTimer
from speed import floor


def timed(name, action, done):
    """Return a row for an action. The event loop turns at least twice, so that the canvas is drawn."""
    ticks, loop, timer = [(time.perf_counter(), time.thread_time())], QEventLoop(), QTimer(interval=5)

    def tick():
        ticks.append((time.perf_counter(), time.thread_time()))
        if len(ticks) > 3 and done():
            loop.quit()

    action()
    timer.timeout.connect(tick)
    timer.start()
    loop.exec()
    timer.stop()
    return [name, *(f"{seconds:.2f}" for seconds in (ticks[-1][0] - ticks[0][0], *np.diff(ticks, axis=0).max(0)))]


def rows(source):
    from napari_rpnn.viewer.plugin.launch import open_window

    viewer, dock = open_window([])
    controller, panels, camera = dock.controller, dock.controller.panels, viewer.scene.camera

    def settled():
        if dock.status.error:
            raise SystemExit(dock.status.error)
        paused = controller.paused  # A paused run is a job too.
        return len(controller.workers.jobs) == paused and not controller.connections.waiting

    def choose(control, value):
        return partial(setattr, control, "value", value)

    def looking(where):
        for band in (0, 1):
            yield timed(f"{where}: step to band {band + 1}", partial(viewer.dims.set_point, 0, band), settled)
        yield timed(f"{where}: pan", lambda: setattr(camera, "center", np.add(camera.center, 300)), settled)
        for control, value in ((dock.look.compare, "swipe"), (dock.look.compare, "difference")):
            yield timed(f"{where}: {value}", choose(control, value), settled)
        yield timed(f"{where}: side by side", choose(dock.look.compare, "beside"), settled)
        yield timed(f"{where}: true colour", choose(dock.look.colours, "true"), settled)
        yield timed(f"{where}: one band", choose(dock.look.colours, ""), settled)

    def sliding(state, **values):
        for name, value in values.items():

            def shown(name=name, value=value):
                return dock.status.error or any(one.sliders[name] == value for one in panels.previews.values())

            yield timed(f"{state}: move {name} to {value}", choose(getattr(dock, name), value), shown)
            timed("", int, settled)

    timed("", int, settled)
    yield timed("open the file", partial(dock.opening.opener.open, [source]), settled)
    yield timed("Run, until the first band", dock.run.native.click, lambda: controller.finished)
    yield timed("the next two bands", int, lambda: controller.finished > 2)
    yield timed("Pause", dock.pause.native.click, lambda: controller.paused)
    timed("", int, settled)
    yield from looking("whole scene")
    yield timed("zoom in 16 times", lambda: setattr(camera, "zoom", 16 * camera.zoom), settled)
    yield from looking("zoomed in")
    yield from sliding("paused", alpha=4.0, sigma=20, beta=3.0)
    yield timed("Stop", dock.stop.native.click, lambda: controller.idle)
    timed("", int, settled)
    yield timed("close the preview", dock.adjust.preview.native.click, settled)
    yield timed("zoom out", viewer.fit_to_view, settled)
    yield from sliding("stopped", beta=1.0, sigma=6, alpha=1.5)
    yield timed("sweep three values", dock.adjust.sweep.native.click, settled)
    yield timed("close the sweep", dock.adjust.preview.native.click, settled)
    for at, page in enumerate(dock.pages[1:], 1):
        yield timed(f"turn to {page.title}", partial(dock.tabs.setCurrentIndex, at), settled)
    yield ["the floor for two bands", f"{2 * 9 * floor(2400):.2f}", "", ""]
    controller.run.store.mark_exported()
    viewer.close()


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("file", nargs="?", type=Path, help="where to keep the pair for the next time")
    kept = options.parse_args().file
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {"NAPARI_CONFIG": str(Path(folder) / "napari.yaml"), "NAPARI_RPNN_WORK": folder}
        path = kept or Path(folder) / "pair.he5"
        if not path.exists():
            prisma(path, 7200, 12)
        table(f"{torch.get_num_threads()} threads", ["action", "seconds", "longest stall", "its CPU time"], rows(path))
