"""The methods that R-PNN is compared with."""
