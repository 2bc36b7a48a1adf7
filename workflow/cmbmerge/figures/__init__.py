"""Figures of the tests and the maps, as PNG and PDF. Each file's metadata hold its caption."""
