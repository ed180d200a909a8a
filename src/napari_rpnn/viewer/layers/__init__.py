"""Input: files as layers, and layers as the rasters and masks that a run takes."""
