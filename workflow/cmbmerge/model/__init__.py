"""What is measured: pixels, beams, responses, noise, spectra and foregrounds."""
