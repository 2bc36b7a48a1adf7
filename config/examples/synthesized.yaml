# Weighted sums of pointings, like the synthesized beams of Saskatoon.

output: results/examples/synthesized
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  sweeper:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      harmonics:                # any weights: sweeps.txt has the columns row, lon, lat and weight
        file: synthesized.txt
        columns: {value: T}
        response: {kind: weighted, pointings: sweeps.txt}
        noise: {sigma: 2}
      four_beams:               # the same weights about every pointing
        file: four_beams.txt
        columns: {lon: lon, lat: lat, value: T}
        response:
          kind: pattern
          angle_deg: {column: psi}
          pattern:              # arcminutes along that angle, arcminutes across it, weight
            - [-180, 0, 0.25]
            - [-60, 0, -0.75]
            - [60, 0, 0.75]
            - [180, 0, -0.25]
        noise: {sigma: 3}
