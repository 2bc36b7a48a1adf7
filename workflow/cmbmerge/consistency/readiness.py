"""The sky that a pair shares, after every refusal that takes no solve."""

from cmbmerge.arrays import Spectrum, Vector
from cmbmerge.consistency.options import Options
from cmbmerge.consistency.pair import equal_responses, overlap
from cmbmerge.errors import InputError
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import check_distinct
from cmbmerge.model.spectra import band_limit


def shared_sky(
    a: Channel, b: Channel, cl: Spectrum, options: Options, *, required: bool
) -> Vector | None:
    """`cl` as far as a pair's test needs it. None if they do not overlap, unless `required`."""
    check_distinct(a, b)
    leaks = options.method in ("conditional", "eigenmodes")
    cancels = not leaks and equal_responses(a.response, b.response)
    cl = band_limit(cl, [a, b], options.lmax, cancels=cancels)
    if overlap(a.response, b.response, len(cl) - 1):
        return cl
    if required:
        raise InputError(
            f"{a.name} and {b.name} do not overlap on the sky, and cannot be compared. Check their "
            "`frame` and `cuts`, or take the pair out of `compare`."
        )
    return None
