"""The shipped samples and pretrained weights."""
