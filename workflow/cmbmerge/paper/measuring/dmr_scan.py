"""Figure 1 on real maps: COBE DMR at 53 GHz against 90 GHz."""

from collections.abc import Mapping

from cmbmerge.arrays import Vector
from cmbmerge.config import validate_config
from cmbmerge.ingest.channels import ingest
from cmbmerge.paper.measuring.gain_scan import GAINS, scan
from cmbmerge.paper.measuring.patch import Numbers


def measure(files: Mapping[str, str], *, gains: Vector = GAINS) -> Numbers:
    """`files` has a path for each key of `catalogue.DMR_FILES`."""
    dmr = {
        "unit": "uK_CMB",
        "frame": "galactic",
        "nside": 16,
        "columns": {"x": 0, "y": 1, "z": 2, "value": 3},
        "noise": {"sigma": {"column": 4}},
        "beam": {"file": files["beam"]},
        "offsets": ["monopole", "dipole"],
        "channels": {str(n): {"frequency_ghz": n, "file": files[f"ghz{n}"]} for n in (53, 90)},
    }
    settings = validate_config({"experiments": {"dmr": dmr}}).channels.values()
    a, b = (ingest(channel).as_channel() for channel in settings)
    checksums = a.provenance["files"] | b.provenance["files"]
    return {"pixels": a.size, "sha256": checksums, "pair": scan(a, b, gains)}
