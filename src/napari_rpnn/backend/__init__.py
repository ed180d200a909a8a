"""The device, precision, tile size and threads that computation uses."""
