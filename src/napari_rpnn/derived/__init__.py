"""What is taken from a result: indices, and the spectra of field plots."""
