# Visibilities, with baselines in wavelengths. The beam is the primary beam.

output: results/examples/interferometer
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  array:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    channels:
      field:
        file: visibilities.txt
        columns: {lon: lon, lat: lat, u: u, v: v, value: re, imaginary: im}
        response: interferometer
        beam: {fwhm_arcmin: 480}
        noise: {sigma: 1}       # of the real part, and of the imaginary part
