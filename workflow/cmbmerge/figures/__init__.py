"""Figures of the tests and the maps, as PNG and PDF."""
