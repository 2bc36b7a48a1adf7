# Noise that is uneven and correlated: a map of its white level, with a knee or a table in l.

output: results/examples/noise_spectra
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  ground:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      knee:
        file: knee.fits
        noise: {sigma: {column: SIGMA}, knee: {ell: 30, alpha: 2}}
      tabulated:
        file: tabulated.fits
        noise: {sigma: {column: SIGMA}, spectrum: {file: noise_spectrum.txt, kind: cl}}
