# Elliptical beams. The angle is the major axis's, from north through east.

output: results/examples/elliptical
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  oval:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    columns: {lon: lon, lat: lat, value: T}
    noise: {sigma: 1.5}
    channels:
      detector:                 # one orientation
        file: detector.txt
        beam: {major_fwhm_arcmin: 420, minor_fwhm_arcmin: 180, angle_deg: 30}
      turning:                  # an orientation for each pointing
        file: turning.txt
        beam: {major_fwhm_arcmin: 420, minor_fwhm_arcmin: 180, angle_deg: {column: psi}}
