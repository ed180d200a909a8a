"""From two files to a picture of one band and one spectrum. It needs xarray and matplotlib.

python examples/two_files_to_plot.py CUBE SHARP_IMAGE plot.png
"""

import sys

import matplotlib.pyplot as plt

import napari_rpnn

cube_file, sharp_file, picture_file = sys.argv[1:]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")

# The array is lazy and reads from the run, so use it inside the block.
with napari_rpnn.Run(cube_file, sharp_file, bands="400-1000nm") as run:
    fused = run.to_xarray()
    fused.sel(wavelength=665, method="nearest").plot.imshow(ax=left, robust=True)
    fused.isel(y=fused.sizes["y"] // 2, x=fused.sizes["x"] // 2).plot(ax=right, marker=".")

left.set_title("The band nearest to 665 nm")
right.set_title("The spectrum at the centre")
figure.savefig(picture_file)
