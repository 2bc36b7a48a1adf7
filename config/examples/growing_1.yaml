# A growing map, step 1: combine two maps. Step 2 takes up the stored data set.

output: results/examples/growing_1
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  wide:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    channels:
      map: {file: wide.fits, beam: {fwhm_arcmin: 300}, noise: {sigma: 4}}
