"""Everything that runs on a GPU: on the stand-in, and on a real one where there is one."""

import re
from contextlib import nullcontext
from functools import cache
from importlib.resources import files

import numpy as np
import pytest
import torch

import napari_rpnn
from napari_rpnn.backend import devices
from napari_rpnn.events import finish
from napari_rpnn.methods.baselines import learned
from tests.misaligned import as_flown
from tests.pairs import LEARNED, make_pair, notices, reference
from tests.standin import stand_in

on_each = pytest.mark.parametrize("gpu", ["stand-in", *devices.available()[:-1][:1]])
# From the list of `torch.use_deterministic_algorithms`, as the operations that they come down to.
UNREPEATABLE = re.compile(
    r"convolution_backward|(grid_sampler|upsample|re.*_pad|adaptive|.*pool3d).*backward|cumsum|scatter|index_(add|put|copy)"
    r"|median|histc|bincount|put_?$|max_unpool"
)


def hard_pair(sharp_bands=1):
    """A varying shift, a second detector, and nodata in both images."""
    pair = make_pair((24, 28), 3, 4)
    pair.hs = as_flown(pair.truth, pair.wavelengths, 3)
    pair.pan = pair.pan if sharp_bands == 1 else np.sqrt(pair.truth[:sharp_bands])
    pair.pan[..., :9, :12] = pair.hs[2, 10:12, 5:9] = np.nan
    return pair


@cache
def mps_kernels():
    """The operations that torch lists with a kernel for MPS, or as made of other operations."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.split("(")[0]: entry for entry in text.split("\n- func: ")[1:]}

    def runs(entry):
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            return "MPS" in entry or runs(entries[delegate[1]])
        return "dispatch:" not in entry or bool(re.search(r"(?<![a-z])MPS|Composite", entry))

    generated = {name for entry in entries.values() for name in re.findall(r"autogen: (.*)", entry)}
    return {name for name, entry in entries.items() if runs(entry)} - generated


def on(gpu):
    return (stand_in(), "auto") if gpu == "stand-in" else (nullcontext(), gpu)


def check_operations(device, repeatable):
    if device is not None:
        names = {operation.name().removeprefix("aten::") for operation in device.operations}
        assert names <= mps_kernels()
        assert repeatable == (not any(map(UNREPEATABLE.match, names))), sorted(filter(UNREPEATABLE.match, names))


def test_the_list_for_mps_tells_a_missing_kernel():
    assert "grid_sampler_2d" in mps_kernels()
    assert "linalg_matrix_exp" not in mps_kernels()


@on_each
@pytest.mark.parametrize(
    ("method", "sharp_bands"), [("rpnn", 1), ("rpnn", 3), ("rpnn-paper", 1), *((name, 1) for name in LEARNED)]
)
@pytest.mark.usefixtures("brief_tuning")
def test_a_gpu_gives_the_cpus_cube(monkeypatch, gpu, method, sharp_bands):
    monkeypatch.setattr(learned, "STEPS", 3)
    pair, changes, (context, name) = hard_pair(sharp_bands), {"method": method, "alpha": 0.3}, on(gpu)
    with context as device:
        fused = pair.fused(device=name, **changes)
    usual = pair.fused(device="cpu", **changes)
    np.testing.assert_allclose(fused, usual, atol=(1e-2 if device else 2e-2) * np.nanstd(usual))
    check_operations(device, repeatable=method == "rpnn")


@on_each
def test_a_gpu_predicts_the_cpus_error(pair, gpu):
    def error(device):
        events = napari_rpnn.pansharpen_stream(*pair.inputs, device=device, **changes)
        return next(event.error for event in events if isinstance(event, napari_rpnn.Band))

    changes, (context, name) = {"alpha": 0, "gain": 0.3, "shift": (0.2, 0), "region": (3, 3, 30, 40)}, on(gpu)
    with context as device:
        predicted = error(name)
    np.testing.assert_allclose(predicted, error("cpu"), rtol=0.03)
    check_operations(device, repeatable=True)


@on_each
def test_a_gpu_outlines_changed_ground_as_the_cpu_does(gpu):
    pair, (context, name) = make_pair((24, 28), 3, 4), on(gpu)
    pair.pan[40:60, 44:65] = 3 * pair.pan[:20, :21]
    changes = {"method": "inject", "gain": 0.3, "shift": (0, 0)}
    with context as device:
        fused = pair.fused(device=name, **changes)
    assert "shows what the cube does not" in " ".join(notices(*pair.inputs, **changes))
    assert np.abs(fused - pair.fused(device="cpu", **changes)).mean() < 3e-3 * fused.std()  # A few pixels flip.
    check_operations(device, repeatable=True)


@on_each
@pytest.mark.xdist_group("training")
@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])
@pytest.mark.parametrize("on_pair", [False, True])
def test_a_gpu_pretrains_the_cpus_weights(tmp_path, few_generated_pairs, gpu, method, on_pair):
    few_generated_pairs(1)
    inputs, (context, name) = hard_pair().inputs if on_pair else (), on(gpu)
    changes = {"method": method, "steps": 3, "precision": "float32"}
    napari_rpnn.pretrain(*inputs, output=tmp_path / "cpu.npz", device="cpu", **changes)
    with context as device:
        napari_rpnn.pretrain(*inputs, output=tmp_path / "gpu.npz", device=name, **changes)
    with np.load(tmp_path / "gpu.npz") as ours, np.load(tmp_path / "cpu.npz") as usual:
        for key in set(usual) - {"version", "method"}:
            assert np.abs(ours[key] - usual[key]).mean() < 1e-4
    check_operations(device, repeatable=False)


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])
def test_a_band_goes_up_once_and_comes_down_once_and_iterations_copy_nothing(method):
    pair = make_pair((90, 100), 3, 3) if method == "rpnn" else make_pair()
    with stand_in() as device:
        fusion, counts = pair.fusion(method=method, gain=0.3, shift=(0, 0)), []
        for band, steps in ((0, 1), (1, 1), (0, 1), (1, 1), (0, 1), (1, 41)):  # The last band stays on the device.
            device.uploads, device.downloads, device.waits = [], [], 0
            finish(fusion.fuse_band(band, {}, {}, steps))
            counts.append((len(device.uploads), device.waits))
    # The default also sends up the band's windows in the sample, which it is tuned on.
    images = [shape for shape in device.uploads if shape[-2:] in (pair.hs.shape[1:], pair.pan.shape)]
    assert images == [(1, 90, 100)] * (method == "rpnn") + [pair.hs.shape[1:]]
    assert [shape for shape in device.downloads if shape[-2:] == pair.pan.shape] == [pair.pan.shape]
    # The paper's losses of 20 iterations come down together. The default has settled, and takes no more.
    assert counts[5] == (counts[3][0], counts[3][1] + 2 * (method == "rpnn-paper"))
    assert counts[5][1] < 40


def test_a_card_without_kernels_is_left_with_a_notice(pair):
    def fail(*_):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nSearch for ...")

    with stand_in(fail):
        said = " ".join(notices(*pair.inputs, device_notice=True))
    assert "cannot compute (CUDA error: no kernel image is available for execution on the device), so it is" in said
    assert "Computing on the CPU" in said


@pytest.mark.parametrize(("after", "lasting"), [(40, True), (3_000, False), (14_000, True)])
def test_running_out_of_memory_anywhere_loses_no_band(pair, after, lasting):
    calls = 0

    def fill(*_):
        nonlocal calls
        calls += 1
        if calls == after or (lasting and calls > after):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    with stand_in(fill):
        events = list(napari_rpnn.pansharpen_stream(*pair.inputs, alpha=0.3))
    said = " ".join(event.text for event in events if isinstance(event, napari_rpnn.Notice))
    assert "ran out of memory" in said
    assert ("goes on on the CPU" in said) == lasting
    fused = [event.image for event in events if isinstance(event, napari_rpnn.Band)]
    np.testing.assert_allclose(fused, reference(*pair.inputs, alpha=0.3), atol=1e-3)
