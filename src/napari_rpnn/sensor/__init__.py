"""The sensor model: degradation and interpolation between the two grids, and its estimation from a pair."""
