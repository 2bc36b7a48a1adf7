"""Seeded, simulated campaigns, written as ordinary FITS maps."""
