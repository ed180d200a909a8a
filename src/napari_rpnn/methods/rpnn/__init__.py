"""R-PNN: the networks, their losses, tuning on one band, rolling to the next, and pretraining."""
