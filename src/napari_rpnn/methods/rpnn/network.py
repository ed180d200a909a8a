"""The default's network. Linear algebra proposes terms for a key band, and the network weighs them.

    start = EXP(band + repairs) + gains * the sharp image's detail + fine terms + correction
    fused = start + EXP(rounds of back-projection)

The `Arbiter` gives every weight, for each cube pixel. The `Corrector` makes the correction, on the sharp image's grid.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from napari_rpnn.backend.transfer import combine
from napari_rpnn.methods.rpnn.terms import CALM, CORRECTOR_MAPS, FEATURES, GAINS, REPAIRS, SUMMARY, Terms
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.resample import degrade, round_trip, upsample, upsample_channels

_SHARP_MAPS = 9  # The first maps are also brought to the sharp image's grid.
_FINE_TERMS = 3
_ROUNDS = 4
_WEIGHTS = [GAINS, REPAIRS, _FINE_TERMS, _ROUNDS, 2]
# Before any training, it takes the scene's gains, some of the local ones, and two rounds of projection.
_UNTRAINED = [
    *(0, 0, 0, 0.3, 0.2, 0.3, 0, 0, 0.5),  # The gains.
    *[0] * REPAIRS,
    *(0.2, 0, 0),  # The fine terms.
    *(1, 0.5, 0, 0),  # The rounds.
    *(0, -0.3),  # The two gates.
]
_WIDTH = 32
_FINE_WIDTH = 16
_MOST_CORRECTION = 3  # In units of what the sharp image leaves unexplained. It bounds the harm on unfamiliar ground.
#: How many cube pixels away a feature or a map still counts for the layers at the cube's scale.
COARSE_REACH = 5


class Arbiter(nn.Module):
    """Weighs the terms at each cube pixel, by their local features and by their summary over the scene.

    It takes so many `features` and numbers of a `summary`, and gives the `usual` weights until it is trained.
    """

    def __init__(self, features: int, summary: int, usual: Sequence[float]) -> None:
        super().__init__()
        self.scene = nn.Sequential(nn.Linear(summary, 64), nn.SiLU(), nn.Linear(64, 2 * _WIDTH + len(usual)))
        self.first = nn.Conv2d(features, _WIDTH, 1)
        self.layers = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=dilation, dilation=dilation) for dilation in (1, 2)
        )
        self.mixing = nn.Conv2d(_WIDTH, _WIDTH, 1)
        self.last = nn.Conv2d(_WIDTH, len(usual), 1)
        with torch.no_grad():
            self.last.weight.mul_(0.05)
            self.last.get_parameter("bias").copy_(torch.tensor(usual))
            for parameter in self.scene[-1].parameters():
                parameter.mul_(0.05)

    def forward(self, features: Tensor, summary: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights and the last hidden layer, for `features` (N, F, h, w) and `summary` (N, S)."""
        with _in_float32(summary):
            bias, gate, overall = self.scene(summary)[..., None, None].tensor_split([_WIDTH, 2 * _WIDTH], 1)
        x = nn.functional.silu(self.first(features.contiguous(memory_format=torch.channels_last)).add_(bias))
        for layer in self.layers:
            x = x + layer(x).relu_()
        x = nn.functional.silu(self.mixing(x * (1 + gate).to(x.dtype)))
        with _in_float32(x):
            return self.last(x.float()) + overall, x


class Corrector(nn.Module):
    """Makes what no linear term holds. Three layers at the cube's scale steer four at the sharp image's."""

    def __init__(self) -> None:
        super().__init__()
        width = _FINE_WIDTH
        self.coarse = nn.ModuleList(
            nn.Conv2d(count, _WIDTH, 3, padding=1) for count in (CORRECTOR_MAPS - 2, _WIDTH, _WIDTH)
        )
        self.steer = nn.Conv2d(_WIDTH, 2 * width, 1)
        self.fine = nn.ModuleList(nn.Conv2d(count, width, 3, padding=1) for count in (8, width, width, width))
        self.head = nn.Parameter(torch.cat([torch.full((width,), 0.02), torch.zeros(8)]))
        # What the arbiter has decided enters through these. At 0, the rest works alone.
        self.from_arbiter = nn.Parameter(torch.zeros(_WIDTH, _WIDTH, 1, 1))
        self.from_terms = nn.Parameter(torch.zeros(width, 2, 3, 3))

    @staticmethod
    def dilations(ratio: int) -> tuple[int, ...]:
        """Return dilations that grow with the ratio, so the receptive field spans about a cube pixel each way."""
        return 1, math.ceil(ratio / 4), math.ceil(ratio / 2.01), 1

    def steering(self, maps: Tensor, hidden: Tensor) -> Tensor:
        """Return the biases and gates of the fine layers, from the `maps` and the arbiter's last layer."""
        first, second, third = self.coarse
        z = first(maps[:, 2:].contiguous(memory_format=torch.channels_last)).relu_()
        z = z + second(z).relu_() + torch.conv2d(hidden, self.from_arbiter)
        return self.steer(z + third(z).relu_())

    def forward(self, steering: Tensor, maps: Tensor, detail: Tensor, terms: Tensor, sensor: Sensor) -> Tensor:
        """Return the correction (N, 1, H, W) from the guide's `detail` (N, 1, H, W) and two `terms` (N, 2, H, W).

        It is scaled by what the sharp image leaves unexplained, so a band that is explained is left nearly as it is.
        """
        with _in_float32(maps):
            sharp = upsample(maps[:, :_SHARP_MAPS], sensor)
            scale = sharp[:, 1:2].exp()
            unit_detail = detail * sharp[:, :1].neg().exp()
            curved = sharp[:, 7:8] * unit_detail * unit_detail.clamp(-2, 2)
            gained = sharp[:, 6:7] * unit_detail
            by_colour = sharp[:, 8:] * unit_detail
            seen = (terms / scale).clamp(-4, 4)
            inputs = torch.cat([unit_detail, sharp[:, 2:6], gained, curved, by_colour, seen], 1)
            linear = combine(self.head[_FINE_WIDTH:], inputs[:, : -seen.shape[1]].transpose(0, 1))
        plain = inputs.to(steering.dtype).contiguous(memory_format=torch.channels_last)
        bias, gate = (upsample_channels(half, sensor) for half in steering.chunk(2, 1))
        dilations = self.dilations(sensor.whole_ratio)

        def convolved(x: Tensor, at: int) -> Tensor:
            weight, offset = self.fine[at].parameters()
            kernel = weight if at else torch.cat([weight, self.from_terms], 1)
            return torch.conv2d(x, kernel, offset, padding=dilations[at], dilation=dilations[at])

        x = convolved(plain, 0).add_(bias).relu_()
        for at in (1, 2):
            x = x + convolved(x, at).relu_()
        learned = (convolved(x, 3) * gate).permute(0, 2, 3, 1) @ self.head[:_FINE_WIDTH]
        return torch.tanh((linear + learned)[:, None] / _MOST_CORRECTION) * (_MOST_CORRECTION * scale)


class KeyNetwork(nn.Module):
    """Fuses key bands in three stages, each of which can be done in tiles. `Terms` have a batch axis here."""

    def __init__(self) -> None:
        super().__init__()
        self.arbiter = Arbiter(FEATURES, SUMMARY, _UNTRAINED)
        self.corrector = Corrector()

    def forward(self, terms: Terms, summary: Tensor, sensor: Sensor) -> Tensor:
        """Return the fused bands, (N, 1, H, W), with each stage done at once."""
        decisions, steering = self.decide(terms, summary)
        start, seen = self.inject(terms, decisions, sensor)
        start = start + self.correct(terms, steering, seen, sensor)
        return start + upsample(self.project(start, decisions, terms.band[:, 1:], sensor), sensor)

    def decide(self, terms: Terms, summary: Tensor) -> tuple[Tensor, Tensor]:
        """Return the decisions and the corrector's steering, both (N, C, h, w).

        The decisions are the repaired band, the weights of the rounds and of the fine terms, and the K gains.
        """
        weights, hidden = self.arbiter(terms.features, summary)
        of_gains, of_repairs, of_fine, of_rounds, gates = weights.split(_WEIGHTS, 1)
        # Most terms vanish where the scene's gains explain the band, and one gate can shut the others exactly.
        # A second can keep all of the sharp image's noise off calm ground.
        gate, mute = (4 * gates).sigmoid().chunk(2, 1)
        kept = 1 - mute * terms.features[:, CALM, None]
        of_gains = torch.cat([1 + gate * of_gains[:, :1], of_gains[:, 1:-2], gate * of_gains[:, -2:]], 1)
        of_fine = torch.cat([kept * of_fine[:, :1], gate * of_fine[:, 1:]], 1)
        band = terms.band[:, :1] + (of_repairs * terms.repairs).sum(1, keepdim=True)
        gains = kept * (of_gains[:, :, None] * terms.gains.unflatten(1, (GAINS, -1))).sum(1)
        return torch.cat([band, of_rounds, of_fine, gains], 1), self.corrector.steering(terms.maps, hidden)

    @staticmethod
    def inject(terms: Terms, decisions: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        """Return the start without the correction, (N, 1, H, W), and the terms that the corrector sees."""
        with _in_float32(decisions):
            weights = upsample(decisions[:, 1 + _ROUNDS :], sensor, linear=True)
            detail = (weights[:, _FINE_TERMS:] * terms.details).sum(1, keepdim=True)
            scene_wide = (terms.gains[:, : terms.details.shape[1], :1, :1] * terms.details).sum(1, keepdim=True)
            smooth = gaussian(detail, 0.7)
            smoother = gaussian(detail, 1.3)
            fine = torch.cat([terms.fine[:, 1:], detail - smooth, smooth - smoother], 1)
            start = upsample(decisions[:, :1], sensor) + detail + (weights[:, :_FINE_TERMS] * fine).sum(1, keepdim=True)
        return start, torch.cat([detail - scene_wide, terms.fine[:, 1:]], 1)

    def correct(self, terms: Terms, steering: Tensor, seen: Tensor, sensor: Sensor) -> Tensor:
        """Return the correction, (N, 1, H, W), from the terms that `inject` leaves to be `seen`."""
        return self.corrector(steering, terms.maps, terms.fine[:, :1], seen, sensor)

    @staticmethod
    def project(start: Tensor, decisions: Tensor, weight: Tensor, sensor: Sensor) -> Tensor:
        """Return the update (N, 1, h, w) whose EXP draws the `start` to the repaired band, where it has `weight`."""
        errors = [(decisions[:, :1] - degrade(start, sensor)) * weight]
        for _ in range(_ROUNDS - 1):
            errors.append((errors[-1] - round_trip(errors[-1], sensor)) * weight)
        return (decisions[:, 1 : 1 + _ROUNDS] * torch.cat(errors, 1)).sum(1, keepdim=True)


def _in_float32(like: Tensor) -> AbstractContextManager[object]:
    """Leave 16 bits, if they are on, for images that carry a band's own values."""
    device = like.device.type
    is_on = device in ("cpu", "cuda") and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else nullcontext()
