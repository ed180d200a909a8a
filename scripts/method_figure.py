"""Remake docs/images/method.png: how the default makes one band of the sample."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import napari_rpnn
from napari_rpnn.events import finish
from napari_rpnn.methods.rpnn.keys import keys_for

BAND = 38

sample = napari_rpnn.load_sample()
with napari_rpnn.Run(sample.cube, sample.pan) as run:
    finish(run.work())
    keys = finish(run.fusion.prepare()).model.keys
    fused, cube, wavelengths = run.fused[:], sample.cube.data[:], run.wavelengths
    centres = run.scene.spectrum_centres[[key.bands[0] for key in keys]]
    key_bands = np.abs(wavelengths - centres[:, None]).argmin(1)
    mixed = key_bands[keys_for(run.scene, keys, BAND)]

figure = plt.figure(figsize=(11, 5.6), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=(2, 3))

axes, spectrum = top.subplots(), cube.mean((1, 2))
axes.plot(wavelengths, spectrum, ".-", color="0.6", label="the cube's mean spectrum")
axes.plot(wavelengths[key_bands], spectrum[key_bands], "o", mfc="white", color="C0", ms=9, label="key bands")
axes.plot(wavelengths[mixed], spectrum[mixed], "o", color="C0", ms=9, label="those in the mix")
axes.plot(wavelengths[BAND], spectrum[BAND], "*", color="C3", ms=16, label="the band below")
axes.set(xlabel="wavelength, nm", yticks=[])
axes.legend(frameon=False)

images = {
    "the cube's band": cube[BAND],
    "the sharp image": sample.pan.data[0],
    f"a fused key band, {wavelengths[mixed[-1]]:.0f} nm": fused[mixed[-1]],
    f"the fused band, {wavelengths[BAND]:.0f} nm": fused[BAND],
}
for axes, (title, image) in zip(bottom.subplots(1, len(images)), images.items(), strict=True):
    low, high = np.percentile(fused[BAND] if image.shape == cube.shape[1:] else image, (1, 99))
    axes.imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
    axes.set_title(title, fontsize=11)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs/images/method.png", dpi=80)
