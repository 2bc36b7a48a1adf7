"""The plan of a test, after every refusal that takes no solve."""

from cmbmerge.arrays import Vector
from cmbmerge.consistency.choice import Plan
from cmbmerge.consistency.options import Options
from cmbmerge.consistency.pair import equal_responses, overlap
from cmbmerge.errors import InputError
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import check_distinct
from cmbmerge.model.spectra import band_limit
from cmbmerge.solvers import planning


def shared_sky(
    a: Channel, b: Channel, cl: Vector, options: Options, *, required: bool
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


def require_runnable(plan: Plan, cl: Vector) -> None:
    """Refuse a test that is too large, or that its solver cannot make."""
    names = " and ".join(channel.name for channel in plan.channels)
    sizes = [planning.size_of(channel.response) for channel in plan.channels]
    planning.require_solve(plan.memory_bytes(len(cl) - 1), f"Testing {names}", plan.solver, sizes)
    if plan.engine == "simulated" and plan.method and not plan.pair.second.response.is_map:
        raise InputError(
            f"{names}: the matrix-free solver needs at least one channel that is a map on HEALPix "
            "or image pixels. Set `solver: dense`."
        )
