"""Bytes, text, archives, GDAL and HDF5: getting at what is stored, and failing in one sentence."""
