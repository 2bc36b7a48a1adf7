# Channels that bring their own response, as .npz files: here, differences of pixels.
# They are tested against the map by the `transfer` method, as they are linear functions of it.

output: results/examples/response_matrix
data_dir: data/examples

experiments:
  reference:                    # an ordinary map of the same patch
    unit: uK_CMB
    frequency_ghz: 90
    beam: {fwhm_arcmin: 180}
    channels:
      map: {file: reference.fits, noise: {sigma: 5}}

  differences:
    unit: uK_CMB
    frame: galactic
    frequency_ghz: 90
    # These matrices act on a smoothed, pixelized sky. Leave out these two keys if yours holds
    # the beam itself.
    beam: {fwhm_arcmin: 180}
    pixel_window: true
    channels:
      dense: {file: dense.npz}
      sparse: {file: sparse.npz}

consistency:
  method: transfer
