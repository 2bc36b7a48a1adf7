# Maps with different beams, compared in the paper's signal-to-noise eigenmodes, scale by scale.

output: results/examples/eigenmodes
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

consistency:
  method: eigenmodes
  eigenmodes: {lambda_min: 0.2, lambda_max: 0.1}
  scale_edges: [2, 20, 40, 80]
  scan: [0.8, 0.9, 1.0, 1.1, 1.2]
