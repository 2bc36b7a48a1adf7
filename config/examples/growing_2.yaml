# A growing map, step 2: test a new map against the data set of step 1, and add it.
# The result is that of combining all three maps at once. Run growing_1.yaml first.

output: results/examples/growing_2

experiments:
  archive:
    channels:
      so_far: {file: results/examples/growing_1/datasets/90.h5}   # it knows its own band

  new:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    channels:
      map: {file: data/examples/second_season.fits, beam: {fwhm_arcmin: 180}, noise: {sigma: 6}}
