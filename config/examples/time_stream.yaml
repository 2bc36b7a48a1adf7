# Time-ordered data: one beam, an unknown offset for each scan, and noise with a knee in time.

output: results/examples/time_stream
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  scanner:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    channels:
      stream:
        file: stream.txt
        columns: {lon: lon, lat: lat, value: T}
        response: single
        beam: {fwhm_arcmin: 180}
        noise: {sigma: 6, knee: {hz: 0.5, alpha: 1, time_s: {column: time}}}
        offsets: [{per: scan}]  # or {every: 20}
