# Looking for a known fault. These stripes are too faint for the CMB's template, but not for their own.
# The pair fails, and `on_failure: warn` lets the run go on.

output: results/examples/template
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  suspect:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    channels:
      map: {file: faint_stripes.fits, beam: {fwhm_arcmin: 180}, noise: {sigma: 5}}

consistency:
  on_failure: warn
  template: {pattern: stripes.fits}
  # template: cmb
  # template: {multipoles: [30, 60]}
  # template: {matrix: fault.npy, channel: suspect.map}   # a row per row of its file
  # template: {foreground: {name: dust, law: modified_blackbody, index: 1.55,
  #                         reference_ghz: 353, amplitude: 1, slope: -2.5, latitude_power: 1}}
