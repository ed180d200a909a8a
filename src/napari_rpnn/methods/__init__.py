"""The fusion methods. `registry` lists them without importing torch."""
