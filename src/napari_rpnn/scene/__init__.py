"""The pair (cube, PAN, wavelengths, valid pixels, georeferencing) and the sensor model that links them."""
