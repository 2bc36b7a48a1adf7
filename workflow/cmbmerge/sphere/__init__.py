"""Pixels, frames and spherical harmonic transforms: all that knows the geometry of the sky."""
