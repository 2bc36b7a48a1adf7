"""A tiny campaign in files, for runs of the workflow: two maps in each of two bands."""

import healpy as hp
import numpy as np

import skies

NSIDE, FWHM = 4, 1200
SIGMAS = {"v1": 4.0, "v2": 6.0, "w1": 5.0, "w2": 5.0}
SKY = skies.draw_sky(np.random.default_rng(7), 30)
TRUTH = skies.observe(SKY, NSIDE, FWHM)


def observed(name, gain=1.0):
    rng = np.random.default_rng(list(SIGMAS).index(name))
    return gain * (TRUTH + SIGMAS[name] * rng.standard_normal(TRUTH.size))


def write_map(path, values):
    hp.write_map(path, values, coord="G", dtype=float, overwrite=True)


def campaign(folder, names=tuple(SIGMAS), **more):
    """Write the maps into `folder`, and return their configuration with `more` keys."""
    channels = {}
    for name in names:
        write_map(folder / f"{name}.fits", observed(name))
        band, frequency = ("V", 60) if name[0] == "v" else ("W", 94)
        noise = {"sigma": SIGMAS[name]}
        channels[name] = {
            "file": f"{name}.fits",
            "band": band,
            "frequency_ghz": frequency,
            "noise": noise,
        }
    shared = {"unit": "uK_CMB", "beam": {"fwhm_arcmin": FWHM}, "channels": channels}
    return {"experiments": {"e": shared}, "foregrounds": "none", **more}


def channel_keys(config, name):
    return config["experiments"]["e"]["channels"][name]


def weighted_mean(*names):
    """The combined map and its error, by the literal formula."""
    weights = np.array([SIGMAS[name] ** -2 for name in names])
    return weights @ [observed(name) for name in names] / weights.sum(), weights.sum() ** -0.5
