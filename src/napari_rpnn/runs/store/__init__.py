"""A run's folder: its bands, its manifest, and its growing output."""
