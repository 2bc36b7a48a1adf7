"""What worked with a release still does. The files in tests/stored are never rewritten.

The outputs of the default run are held to the same files in workflow/test_default.py, and stored
data sets are opened in test_store.py.
"""

import json
from pathlib import Path

import pytest

import cmbmerge
import interface
from cmbmerge.jobs import SNAKEFILE
from cmbmerge.model.spectra import lcdm_spectrum

STORED = sorted(Path(__file__).with_name("stored").glob("release_*.json"))


@pytest.fixture(params=STORED, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def test_every_call_still_means_the_same(release):
    calls, attributes = interface.library()
    assert not set(release["attributes"]) - set(attributes)
    for name, old in release["calls"].items():
        new = {key: (positional, default) for key, positional, default in calls[name]}
        in_order = [key for key, positional, _ in old if positional]
        assert [key for key in new if new[key][0]][: len(in_order)] == in_order, name
        for key, _, default in old:
            assert default in ("required", new.pop(key)[1]), (name, key)
        assert all(default != "required" for _, default in new.values()), name


def test_every_key_flag_and_target_is_still_there(release):
    assert not set(release["keys"]) - set(interface.keys())
    assert lcdm_spectrum is cmbmerge.lcdm_spectrum  # the examples' make_data.py imports it there
    assert not set(release["commands"]) - set(interface.commands())
    assert not set(release["rules"]) - set(interface.rules(Path(SNAKEFILE).parent))
