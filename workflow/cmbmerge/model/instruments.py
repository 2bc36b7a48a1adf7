"""Responses built from pointings: each datum is a weighted sum of round beams.

Directions are Galactic unit vectors, (n, 3). An angle on the sky is a position angle in `frame`:
0 towards north and 90 degrees towards east, which is increasing longitude (the IAU convention).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.errors import InputError
from cmbmerge.model.beams import Beam
from cmbmerge.model.response import Response
from cmbmerge.sphere.frames import ARCMIN, Frame, rotate
from cmbmerge.sphere.harmonics import FWHM_PER_SIGMA
from cmbmerge.sphere.pixels import Points

MAX_AXIS_RATIO = 10
MAX_PRIMARY_ARCMIN = 2400
MAX_WEIGHTS = 100_000_000
_ACCURACY = 1e-4  # of a quadrature's transfer function, against its peak
_FAINT_NODE = 0.03  # times that accuracy: the weight below which a node is left out
_CUTOFF = 1.2  # times the highest l that a baseline sees, at which the sky is cut off
_DIGITS = 10  # of a unit vector, to which two pointings are the same
_REACH = 4.8  # standard deviations, at which a Gaussian has fallen to 1e-5


def displaced(
    directions: Matrix,
    angle_deg: Vector | float,
    along_arcmin: Vector,
    across_arcmin: Vector | float,
    frame: Frame,
) -> Matrix:
    """The ends, (n, k, 3), of k great-circle steps from each of n directions.

    A step goes `along` the position angle, and `across` it, towards that angle plus 90 degrees.
    """
    centre = rotate(directions, "galactic", frame)
    lon = np.arctan2(centre[:, 1], centre[:, 0])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    north = np.cross(centre, east)
    angle = np.radians(np.broadcast_to(angle_deg, len(centre)))[:, None, None]
    angle = angle + np.arctan2(across_arcmin, along_arcmin)[:, None]
    distance = (np.hypot(along_arcmin, across_arcmin) * ARCMIN)[:, None]
    heading = np.cos(angle) * north[:, None] + np.sin(angle) * east[:, None]
    return rotate(
        np.cos(distance) * centre[:, None] + np.sin(distance) * heading, frame, "galactic"
    )


def weighted(
    directions: Matrix, rows: Index, weights: Vector, *, beam: Beam, frame: Frame = "galactic"
) -> Response:
    """Datum `rows[j]` holds `weights[j]` times the beam at `directions[j]`, summed over j.

    This is any synthesized beam, such as Saskatoon's. Pointings that repeat are sampled once.
    """
    _, first, columns = np.unique(
        directions.round(_DIGITS) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    shape = (int(rows.max()) + 1, first.size)
    return Response(
        pixels=Points(directions=directions[first], frame=frame),
        beam=beam,
        pixel_window=False,
        matrix=sparse.csr_array((weights, (rows, columns.ravel())), shape=shape),
    )


def single(directions: Matrix, *, beam: Beam, frame: Frame = "galactic") -> Response:
    """One beam for each datum, in any order and with repeats, as in time-ordered data."""
    count = len(directions)
    return weighted(directions, np.arange(count), np.ones(count), beam=beam, frame=frame)


def patterned(
    directions: Matrix,
    pattern: Matrix,
    *,
    angle_deg: Vector | float,
    beam: Beam,
    frame: Frame = "galactic",
) -> Response:
    """The same beams about each direction: rows of `pattern` are (along', across', weight)."""
    along, across, weights = np.asarray(pattern, dtype=float).T
    count = len(directions)
    _check_size(count * weights.size)
    points = displaced(directions, angle_deg, along, across, frame).reshape(-1, 3)
    rows = np.repeat(np.arange(count), weights.size)
    return weighted(points, rows, np.tile(weights, count), beam=beam, frame=frame)


def double_pattern(throw_arcmin: float) -> Matrix:
    """T(+throw / 2) - T(-throw / 2): the positive beam lies towards the position angle."""
    return np.array([[throw_arcmin / 2, 0, 1], [-throw_arcmin / 2, 0, -1]])


def triple_pattern(throw_arcmin: float) -> Matrix:
    """T(0) - (T(+throw) + T(-throw)) / 2."""
    return np.array([[0, 0, 1], [throw_arcmin, 0, -0.5], [-throw_arcmin, 0, -0.5]])


def elliptical(
    response: Response, *, major_fwhm_arcmin: float, angle_deg: Vector | float
) -> Response:
    """Stretch a round Gaussian beam along a position angle: one angle, or one for each datum.

    An elliptical Gaussian is the round one of its minor axis convolved with a line Gaussian,
    here a Gauss-Hermite sum. A map keeps its pixel window, which becomes part of the beam.
    """
    minor, pixels = response.beam.fwhm_arcmin, response.pixels
    if response.beam.table is not None or not 0 < minor <= major_fwhm_arcmin:
        raise InputError("An elliptical beam needs a Gaussian minor axis, at most its major one.")
    if major_fwhm_arcmin > MAX_AXIS_RATIO * minor:
        raise InputError(
            f"A beam's axes may differ by a factor of {MAX_AXIS_RATIO} at most. "
            "Describe a longer one as a `pattern` of round beams."
        )
    if major_fwhm_arcmin == minor:
        return response
    nodes, weights = _line_gaussian(np.sqrt((major_fwhm_arcmin / minor) ** 2 - 1))
    sums = sparse.coo_array(
        sparse.eye_array(pixels.size) if response.matrix is None else response.matrix
    )
    _check_size(sums.nnz * nodes.size)
    angle = np.broadcast_to(angle_deg, response.size)[sums.row]
    steps = nodes * minor / FWHM_PER_SIGMA
    points = displaced(pixels.vectors()[sums.col], angle, steps, 0.0, pixels.frame)
    beam = response.beam
    if response.pixel_window and pixels.area:
        lmax = min(int(1.5 * _REACH * FWHM_PER_SIGMA / (minor * ARCMIN)) + 3, 20_000)
        beam = replace(beam, table=pixels.window(lmax))
    rows, products = np.repeat(sums.row, nodes.size), np.outer(sums.data, weights).ravel()
    stretched = weighted(points.reshape(-1, 3), rows, products, beam=beam, frame=pixels.frame)
    return replace(stretched, transfer=response.transfer)


def _line_gaussian(width: float) -> tuple[Vector, Vector]:
    """The fewest nodes and weights that stand for a Gaussian seen through one of unit width."""
    k = np.linspace(0, _REACH, 200)
    count = 2
    while True:
        nodes, weights = special.roots_hermitenorm(count)
        kept = weights > _FAINT_NODE * _ACCURACY * weights.max()
        nodes, weights = width * nodes[kept], weights[kept] / weights[kept].sum()
        error = np.cos(np.outer(k, nodes)) @ weights - np.exp(-0.5 * (k * width) ** 2)
        if np.abs(error * np.exp(-0.5 * k**2)).max() < _ACCURACY:
            return nodes, weights
        count += 1 + count // 10


def visibilities(
    directions: Matrix, uv: Matrix, *, primary_fwhm_arcmin: float, frame: Frame = "galactic"
) -> Response:
    """The real parts of n visibilities, then their n imaginary parts, in temperature units.

    V = integral of B T exp(-2 pi i (u l + v m)) over that of B, where B is the Gaussian primary
    (power) beam about each direction, l and m are the direction cosines towards east and north,
    and `uv`, (n, 2), is in wavelengths. The sky is first cut off above the highest multipole
    that any baseline sees, so that a grid of points gives the integral with no aliasing.
    """
    if not 0 < primary_fwhm_arcmin <= MAX_PRIMARY_ARCMIN:
        raise InputError(f"A primary beam's FWHM must be from 0 to {MAX_PRIMARY_ARCMIN} arcmin.")
    sigma = primary_fwhm_arcmin * ARCMIN / FWHM_PER_SIGMA
    seen = 2 * np.pi * np.hypot(*uv.T).max() + _REACH / sigma
    cutoff = _CUTOFF * seen + 3
    step = 2 * np.pi / (seen + cutoff)
    half = int(_REACH * sigma / step)
    _check_size(2 * len(uv) * np.pi * half**2)
    north, east = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1) * step
    inside = np.hypot(north, east) <= _REACH * sigma
    north, east = north[inside], east[inside]
    theta = np.hypot(north, east)
    shrink = np.sinc(theta / np.pi)  # sin(theta) / theta: a cell's area, and cosines from angles
    primary = np.exp(-0.5 * (theta / sigma) ** 2) * shrink
    fringes = (
        np.exp(-2j * np.pi * uv @ (np.array([east, north]) * shrink)) * primary / primary.sum()
    )

    fields, field = np.unique(directions.round(_DIGITS) + 0.0, axis=0, return_inverse=True)
    points = displaced(fields, 0.0, north / ARCMIN, east / ARCMIN, frame).reshape(-1, 3)
    columns = np.tile(field.reshape(-1, 1) * theta.size + np.arange(theta.size), (2, 1))
    weights = np.vstack([fringes.real, fringes.imag])
    starts = np.arange(len(weights) + 1) * theta.size
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts))
    taper = np.clip((cutoff - np.arange(int(cutoff) + 2)) / (cutoff - seen), 0, 1)
    return Response(
        pixels=Points(directions=points, frame=frame),
        beam=Beam(table=np.sin(np.pi / 2 * taper) ** 2),
        pixel_window=False,
        matrix=matrix.toarray() if len(fields) == 1 else matrix,
    )


def _check_size(weights: float) -> None:
    if weights > MAX_WEIGHTS:
        raise InputError(
            f"This response needs {weights:.3g} weights, and the limit is {MAX_WEIGHTS:.0e}. "
            "Bin the data or cut them to a smaller patch; check that baselines are in wavelengths."
        )
