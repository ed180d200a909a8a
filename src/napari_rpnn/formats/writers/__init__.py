"""Exports, which appear whole or not at all."""
