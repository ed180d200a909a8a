"""Many scenes, on this machine or on a cluster."""
