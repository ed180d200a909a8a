"""Vendors' downloads: one module each, listed in `registry`."""
