"""Wavelengths, band names, ENVI headers, and the record that our exports carry."""
