"""Files and `--config` values laid over one another, and the paths that they may hold."""

import json
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import yaml

from cmbmerge.config import Config, load_config, validate_config
from cmbmerge.config.fields import File
from cmbmerge.config.layers import parse_overrides, read_layers
from cmbmerge.errors import InputError

OWN = {"file": "a.fits", "frequency_ghz": 90, "noise": {"sigma": 3}}
SHARED = {"beam": {"fwhm_arcmin": 9}, "cuts": {"mask": "m.fits", "min_abs_latitude_deg": 20}}
BASE = {
    "lmax": 64,
    "experiments": {name: SHARED | {"channels": {"a": OWN, "b": OWN}} for name in "ef"},
}


@pytest.fixture(autouse=True)
def base_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("base.yaml").write_text(yaml.safe_dump(BASE))


def laid_over(text):
    Path("top.yaml").write_text(text)
    return read_layers(["base.yaml", "top.yaml"], {})


def test_null_removes_any_key_at_every_door():
    rng = np.random.default_rng(5)
    for _ in range(40):
        expected, merged = (json.loads(json.dumps(BASE)) for _ in range(2))
        kept, nulled, top = expected, merged, {}
        inner = top
        while isinstance(kept[key := str(rng.choice(list(kept)))], dict) and rng.random() < 0.8:
            kept, nulled, inner = kept[key], nulled[key], inner.setdefault(key, {})
        del kept[key]
        nulled[key] = inner[key] = None
        ((name, value),) = top.items()
        assert laid_over(yaml.safe_dump(top)) == expected
        for spelt in (json.dumps(value), repr(value)):  # typed, and passed on from a profile
            assert read_layers(["base.yaml"], parse_overrides([f"{name}={spelt}"])) == expected
        assert read_layers([], merged) == expected  # a module's, which Snakemake has merged


def test_one_form_of_noise_for_another():
    top = "experiments: {e: {channels: {a: {noise: {sigma: null, ivar: w.fits}}}}}"
    noise = validate_config(laid_over(top)).channels["e.a"].noise
    assert noise.sigma is None and noise.ivar.file.path == "w.fits"


def test_none_removes_a_key_in_the_library():
    assert load_config("base.yaml", {"lmax": None}).lmax is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("experiments:\n  e:\n    cuts:\n#     disc: 1\n", "line 3: `cuts` has no value"),
        ("data_dir: ~", "The home folder is ~/"),
        ("experiments: {e: {cut: null}}", "e.cut is `null`.*Did you mean `cuts`"),
        ("experiments: {e: {channels: {a: {cuts: null}}}}", "comes from its experiment"),
        ("experiments: {e: {channels: {a: {cuts: {mask: null}}}}}", "comes from its experiment"),
    ],
)
def test_nothing_is_removed_or_kept_by_an_oversight(text, message):
    with pytest.raises(InputError, match=message):
        laid_over(text)


def test_a_module_cannot_seem_to_remove_a_cut_that_the_experiment_still_gives():
    merged = deepcopy(BASE)
    merged["experiments"]["e"]["channels"]["a"] = OWN | {"cuts": None}
    with pytest.raises(InputError, match=r"a\.cuts: has no value"):
        validate_config(read_layers([], merged))


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("target.nside=4", r'--config "target=\{nside: 4\}"'),
        ("lmax", "KEY=VALUE"),
        ("=4", "KEY=VALUE"),
        ("lmax=", "has no value"),
        ("lmax=#4", "has no value"),
        ("lmax=\udcff", "not YAML"),
        ("target={nside: 4", r"line 1: .* in '\{nside: 4'"),
        ("foregrounds=None", "should be `auto`, `none`"),
    ],
)
def test_a_slip_after_config(argument, message):
    with pytest.raises(InputError, match=message):
        validate_config(read_layers(["base.yaml"], parse_overrides([argument])))


def test_a_folder_may_be_named_null():
    assert parse_overrides(["output=null"]) == {"output": "null"}


def with_paths(output="out", data_dir="data", file="a.fits"):
    download = {"url": "https://example.org/m.fits", "sha256": "ab" * 32}
    own = OWN | SHARED | {"file": file, "cuts": {"mask": download}}
    simulated = SHARED | {"simulate": {"sigma": 1}, "nside": 4, "frequency_ghz": 90}
    experiments = {"e": {"channels": {"a": own, "b": simulated}}}
    return validate_config({"output": output, "data_dir": data_dir, "experiments": experiments})


def test_a_tilde_is_the_home_folder_in_every_path(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ann")
    config = with_paths("~/out", "~", "~/maps/a.fits")
    assert config.output == "/home/ann/out"
    assert {path for channel in config.channels.values() for path in channel.files} == {
        "/home/ann/maps/a.fits",
        f"/home/ann/out/downloads/{'ab' * 8}/m.fits",
        "/home/ann/out/simulated/e.b.fits",
        "/home/ann/m.fits",
    }
    literal = with_paths(data_dir=".", file="./~a.fits")
    assert Config.from_json(literal.to_json()).find(File)[0].path == "~a.fits"


@pytest.mark.parametrize("key", ["output", "data_dir", "file"])
def test_a_path_that_a_run_could_not_use_is_refused(key):
    for path, cause in [("v<i>.fits", "<i> for a"), ("~no_such_user/a", "home"), ("\udcff", "UTF")]:
        with pytest.raises(InputError, match=f"{key}.*{cause}"):
            with_paths(**{key: path})
    assert "b<20>.fits" in str(with_paths(**{key: "b<20>.fits"}).to_json())
