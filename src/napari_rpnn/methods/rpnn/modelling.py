"""Measuring the default's share of the scene model on the sample: its key bands, their models and their ties."""

from dataclasses import replace

import numpy as np
import torch

from napari_rpnn.backend.transfer import combine, regress, upload
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import Key, SceneModel
from napari_rpnn.methods.rpnn.guidance import colours_of, guidance_of, measure_components
from napari_rpnn.methods.rpnn.keys import choose_keys, guided_key, read_keys
from napari_rpnn.methods.rpnn.registration import Registration
from napari_rpnn.methods.rpnn.terms import summary_of, terms_of
from napari_rpnn.methods.rpnn.ties import measure_ties
from napari_rpnn.methods.rpnn.views import Anchor, Views
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.sensor.observation import masked_high_pass
from napari_rpnn.settings import DEFAULTS, Settings

_STEPS = 10  # Of a key band's registration.
_ANCHORS = 4  # The registered key bands that the next is registered against.
_IN_RANGE = 3  # The bands in the sharp image's range that stand in for those at first.
_OVERLAP = 0.7  # The least share of a band's valid pixels on which an anchor must be valid.


def measure_keys(views: Views, model: SceneModel, settings: Settings | None) -> Work[SceneModel]:
    """Add the key bands to a model. With `settings`, each is registered as those allow."""
    sample = views.sample
    keys = choose_keys(sample)
    bands = read_keys(sample, keys)
    keys = [_with_slopes(sample, key, band) for key, band in zip(keys, bands, strict=True)]
    if settings:
        keys = yield from _registered(views, keys, bands, replace(settings, sigma=None, beta=DEFAULTS.beta))
    components = measure_components(sample, tuple(keys), bands)
    colours = colours_of(sample, components, tuple(keys), bands)
    guidance = None
    all_ties = []
    for done, (key, band) in enumerate(zip(keys, bands, strict=True)):
        if guidance is None or guidance.block.model != key.model:
            guidance = guidance_of(sample.under(key.model), components, colours)
        band = guided_key(guidance.block, key, band)
        ties = measure_ties(guidance, band)
        all_ties.append(replace(ties, summary=summary_of(guidance, terms_of(guidance, band, ties), ties)))
        yield Progress("Measuring the key bands", done / len(keys))
    return replace(model, keys=tuple(keys), components=components, ties=tuple(all_ties))


def anchor_of(block: Block, key: Key, band: CubeBand) -> Anchor:
    """Split a key band under a block's model, into a share of the sharp bands and a rest."""
    return Anchor(band.values - combine(key.on_sharp, block.sharp_low), band.valid, block.model)


def overlapping(band: CubeBand, anchors: list[Anchor]) -> list[bool]:
    """Tell which anchors are valid on most of a band's valid pixels."""
    counts = torch.stack([band.valid.sum(), *((anchor.valid & band.valid).sum() for anchor in anchors)]).tolist()
    return [count >= _OVERLAP * counts[0] for count in counts[1:]]


def _with_slopes(block: Block, key: Key, band: CubeBand) -> Key:
    parts = masked_high_pass(torch.cat([band.values[None], block.sharp_low]), band.weight * block.unchanged)
    return replace(key, model=block.model, on_sharp=upload(regress(parts[:1], parts[1:], 1e-6)[0], block.device))


def _unexplained(block: Block, key: Key, band: CubeBand) -> float:
    images = torch.stack([anchor_of(block, key, band).rest, band.values])
    rest, whole = masked_high_pass(images, band.weight * block.unchanged)
    return float(rest.norm() / (whole.norm() + 1e-20))


def _registered(views: Views, keys: list[Key], bands: list[CubeBand], settings: Settings) -> Work[list[Key]]:
    """Register the key bands outward from the one that the sharp image explains best, each from its neighbour."""
    sample = views.sample
    keys = list(keys)
    centres = sample.scene.spectrum_centres[[key.bands[0] for key in keys]]
    inside = sample.scene.in_range(centres)
    # The bands that the pair's own model was measured on hold a key band to that model, until other keys can.
    reference = sample.scene.reference[0]
    in_range = evenly_spaced(np.arange(len(reference)), _IN_RANGE).tolist()
    in_range_bands = (sample.band(at, cube=reference) for at in in_range)
    usual = [anchor_of(sample, _with_slopes(sample, keys[0], band), band) for band in in_range_bands]
    first = np.argmin([_unexplained(sample, key, band) for key, band in zip(keys, bands, strict=True)])
    done: dict[int, Anchor] = {}
    for at in np.argsort(np.abs(centres - centres[first]), kind="stable").tolist():
        nearest = sorted(done, key=lambda other: abs(other - at))[:_ANCHORS] if settings.propagate else []
        anchors = [done[other] for other in nearest]
        start = anchors[0].model if anchors else sample.model
        if not inside[[at, *nearest]].any():
            anchors += usual
        anchors = [anchor for anchor, kept in zip(anchors, overlapping(bands[at], anchors), strict=True) if kept]
        registration = Registration(views, bands[at], anchors, start, settings)
        for _ in range(_STEPS):
            registration.step()
        moved = sample.under(registration.trial.model)
        keys[at] = _with_slopes(moved, keys[at], bands[at])
        done[at] = anchor_of(moved, keys[at], bands[at])
        yield Progress("Registering the key bands", len(done) / len(keys))
    return keys
