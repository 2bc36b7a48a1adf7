# Dense noise covariances, and noise that channels share, inside a band and across bands.

output: results/examples/shared_noise
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  balloon:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    nside: 32
    channels:
      striped: {file: striped.txt, noise: {covariance: striped_covariance.npy}}
      twin: {file: twin.txt, noise: {covariance: twin_covariance.npy}}
      150: {file: shared.fits, frequency_ghz: 150, noise: {sigma: 8}}

noise_correlations:
  - {between: [balloon.striped, balloon.twin], covariance: striped_twin.npy}
  - {between: [reference.map, balloon.150], coefficient: 0.6}

consistency:
  compare: [[reference.map, balloon.150]]

foregrounds: none
