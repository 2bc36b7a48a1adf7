# A foreground model given by hand, on simulated maps of a sky that follows it.

output: results/examples/foregrounds
data_dir: data/examples

experiments:
  survey:
    nside: 16
    beam: {fwhm_arcmin: 420}
    cuts: {disc: {lon_deg: 60, lat_deg: 45, radius_deg: 22}}
    simulate: {sigma: 4}
    channels:
      23: {frequency_ghz: 23}
      40: {frequency_ghz: 40}
      90: {frequency_ghz: 90, bandpass: bandpass.txt}
      220: {frequency_ghz: 220}

foregrounds: &model             # write `fit` for any number that you do not know
  - {name: synchrotron, law: table, table: curved.txt, reference_ghz: 30, amplitude: 20,
     slope: -2.6, index_scatter: 0.15, latitude_power: 1}
  - {name: free_free, law: free_free, reference_ghz: 30, amplitude: 5, slope: -2.5,
     latitude_power: 1}
  - {name: spinning_dust, law: spinning_dust, peak_ghz: 25, width: 0.45, reference_ghz: 30,
     amplitude: 5, slope: -2.5, template: dust_template.fits}
  - {name: dust, law: modified_blackbody, index: 1.55, temperature_k: 19.6, reference_ghz: 220,
     amplitude: 10, slope: -2.5, coherence: 5, template: dust_template.fits}
  - {name: radio_sources, law: point_sources, index: -2.2, reference_ghz: 30, amplitude: 1,
     index_scatter: 0.4}

simulation:
  seed: 3
  foregrounds: *model
