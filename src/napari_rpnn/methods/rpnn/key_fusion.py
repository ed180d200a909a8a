"""Running the network on a key band of a block, tile by tile."""

import math

import torch
from torch import Tensor

from napari_rpnn.backend.devices import fast_precision
from napari_rpnn.backend.threads import map_tiles
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Work
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.rpnn.network import COARSE_REACH, Corrector, KeyNetwork
from napari_rpnn.methods.rpnn.terms import Terms
from napari_rpnn.methods.tiling import TILE
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, full_window, relative_window, tiles
from napari_rpnn.sensor.resample import upsample

_COARSE_TILE = 160
_FINE_TILE = 256
_SMOOTHING_REACH = 5  # Of the fine terms, in PAN pixels.
_INTERPOLATION_REACH = 4


def fuse_key(
    network: KeyNetwork,
    block: Block,
    terms: Terms,
    summary: Tensor,
    workspace: Workspace,
    precision: str,
    corrected: bool,
) -> Work[Tensor]:
    """Return a key band on a block's PAN grid, (H, W). Unless it is `corrected`, it holds the linear terms alone."""
    sensor = block.window_sensor
    device = block.device
    pixels = math.prod(block.scene.sensor.fine)
    with fast_precision(device, precision, pixels):  # One pixel tells the types and the numbers of the channels.
        corner = full_window((1, 1))
        decided, steered = network.decide(terms.crop(corner, corner), summary[None])
    decisions = decided.new_empty(*decided.shape[:2], *sensor.coarse)
    steering = steered.new_empty(1, *sensor.coarse, steered.shape[1]).permute(0, 3, 1, 2)  # With its channels last.
    fused = torch.zeros_like(block.sharp[0])
    with_data = block.with_data()
    reach = sum(Corrector.dilations(sensor.whole_ratio)) + 1

    def decide(tile: Window) -> None:
        wide = add_margin(tile, COARSE_REACH, sensor.coarse)
        with fast_precision(device, precision, pixels):
            made = network.decide(terms.crop(wide, tile), summary[None])
        for whole, part in zip((decisions, steering), made, strict=True):
            whole[..., *tile] = part[..., *relative_window(tile, wide)]

    def make(tile: Window) -> None:
        fine = add_margin(tile, max(reach, _SMOOTHING_REACH), sensor.fine)
        coarse = add_margin(sensor.cube_window(fine), _INTERPOLATION_REACH, sensor.coarse)
        cropped_terms = terms.crop(coarse, fine)
        part = sensor.crop(coarse, fine)
        start, seen = network.inject(cropped_terms, decisions[..., *coarse], part)
        if corrected:
            with fast_precision(device, precision, pixels):
                start += network.correct(cropped_terms, steering[..., *coarse], seen, part)
        fused[tile] = start[0, 0, *relative_window(tile, fine)]

    def near_data(side: int) -> list[Window]:
        every = tiles(sensor.fine, workspace.tile(side))
        return every if with_data.all() else [tile for tile in every if with_data[sensor.cube_window(tile)].any()]

    yield from map_tiles("Weighing the terms", decide, tiles(sensor.coarse, workspace.tile(_COARSE_TILE)), device)
    yield from map_tiles("Applying the network", make, near_data(_FINE_TILE), device)
    update = network.project(fused[None, None], decisions, terms.band[1], sensor)[0, 0]
    yield from map_tiles(
        "Projecting", lambda tile: fused[tile].add_(upsample(update, sensor, tile)), near_data(TILE), device
    )
    return fused
