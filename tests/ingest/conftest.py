import healpy as hp
import numpy as np
import pytest

from cmbmerge.config import validate_config
from cmbmerge.ingest.channels import ingest


class Desk:
    """A folder in which to write files and ingest them."""

    def __init__(self, folder):
        self.folder = folder

    def map(self, name, *columns, coord="G", **options):
        hp.write_map(
            self.folder / name, columns, coord=coord, dtype=float, overwrite=True, **options
        )
        return name

    def table(self, name, **columns):
        np.savetxt(
            self.folder / name, np.column_stack(list(columns.values())), header=" ".join(columns)
        )
        return name

    def array(self, name, array):
        np.save(self.folder / name, array)
        return name

    def config(self, channels, **keys):
        plain = {
            "unit": "uK_CMB",
            "frequency_ghz": 90,
            "beam": {"fwhm_arcmin": 600},
            "noise": {"sigma": 5},
        }
        experiments = {
            "e": {
                "channels": {
                    name: {k: v for k, v in (plain | own).items() if v is not None}
                    for name, own in channels.items()
                }
            }
        }
        return validate_config({"data_dir": self.folder, "experiments": experiments, **keys})

    def channel(self, file, **keys):
        return ingest(self.config({"c": {"file": file, **keys}}).channels["e.c"]).channels[0]


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture
def sky(rng):
    """A whole map at nside 8."""
    return 40 * rng.standard_normal(768)
