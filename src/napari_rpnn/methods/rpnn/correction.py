"""Making a band of the default method on a block: the network's correction, and the output layers."""

import math

import torch
from torch import Tensor

from napari_rpnn.backend.devices import fast_precision
from napari_rpnn.backend.threads import map_tiles
from napari_rpnn.backend.transfer import upload
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.injection import Injected, project
from napari_rpnn.methods.pair import TILE
from napari_rpnn.methods.rpnn.context import Components, context_maps
from napari_rpnn.methods.rpnn.losses import LocalPanRegression
from napari_rpnn.methods.rpnn.network import Corrector, corrector_inputs
from napari_rpnn.methods.rpnn.objective import OutputLayers
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window, tiles_in
from napari_rpnn.sensor.resample import degrade, upsample

NETWORK_TILE = 256


def network_correction(
    network: Corrector,
    components: Components,
    start: Injected,
    head: tuple[float, ...],
    area: Window,
    workspace: Workspace,
    precision: str,
) -> Work[Tensor]:
    """Return the network's correction to a block, (H, W), which is 0 outside an `area`."""
    pair, maps = start.pair, context_maps(start, components)
    yield Progress("Applying the network", 0)
    correction, weights = torch.zeros_like(start.added), upload(torch.tensor(head), pair.device)

    def make(window: Window) -> None:
        inputs, unpadded = corrector_inputs(maps, start.guide.detail, pair.window_sensor, window)
        with fast_precision(pair.device, precision, math.prod(pair.scene.sensor.fine)):
            correction[window] = network(*inputs, weights)[0, 0, *unpadded]

    windows = list(filter(pair.has_data, tiles_in(area, workspace.tile(NETWORK_TILE))))
    yield from map_tiles("Applying the network", make, windows, pair.device)
    return correction


def output_layers(
    start: Injected, terms: list[tuple[float, Tensor]], layers: OutputLayers, area: Window, workspace: Workspace
) -> Work[Tensor]:
    """Apply the layers of `rpnn.output` to an `area` of a block. The correction is a weighted sum of `terms`."""
    pair, sensor, (gamma, extra, dropped) = start.pair, start.pair.window_sensor, layers.coefficients
    fused, correction = torch.zeros_like(start.added), torch.zeros_like(start.added)

    def correct(window: Window) -> None:
        wide = add_margin(window, layers.sigma if gamma else 0, sensor.fine)
        image, unpadded = start.image(wide), relative_window(window, wide)
        corrected = image.clone()
        for weight, term in terms:
            corrected.add_(term[wide], alpha=weight)
        if gamma:
            lines = LocalPanRegression(start.guide.image(wide), layers.sigma, layers.floor)
            corrected.sub_(lines.residual(corrected), alpha=gamma)
        fused[window] = corrected[unpadded]
        correction[window] = corrected[unpadded].sub_(image[unpadded])

    windows = list(filter(pair.has_data, tiles_in(area, workspace.tile(TILE))))
    yield from map_tiles("Following the PAN", correct, windows, pair.device)
    undone = project(degrade(correction, sensor), start.band.weight, sensor)
    back = extra * start.update - start.projection_strength * (1 - dropped) * undone
    yield from map_tiles(
        "Projecting", lambda tile: fused[tile].add_(upsample(back, sensor, tile)), windows, pair.device
    )
    return fused
