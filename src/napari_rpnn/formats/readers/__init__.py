"""The general formats, whoever wrote them."""
