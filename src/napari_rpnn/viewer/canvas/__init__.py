"""The layers: rasters as image layers and back, and a run's panels on the canvas."""
