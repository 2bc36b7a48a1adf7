# Chopped beams. The column psi is the position angle of each chop, from north through east.

output: results/examples/chopped
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  chopper:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    columns: {lon: lon, lat: lat, value: T}
    beam: {fwhm_arcmin: 180}
    noise: {sigma: 3}
    channels:
      double:
        file: double.txt
        response: {kind: double, throw_arcmin: 240, angle_deg: {column: psi}}
      triple:
        file: triple.txt
        response: {kind: triple, throw_arcmin: 180, angle_deg: {column: psi}}
