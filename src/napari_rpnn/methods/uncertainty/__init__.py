"""The predicted error of the default method's bands."""
