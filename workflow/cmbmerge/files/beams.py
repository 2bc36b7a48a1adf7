"""Beams from text, healpy's FITS files, and Planck's window files and instrument model."""

import logging
import re
from pathlib import Path

import numpy as np

from cmbmerge.errors import InputError
from cmbmerge.files.columns import Column, name_key
from cmbmerge.files.fits_files import Hdu
from cmbmerge.files.multipoles import by_multipole, choose_column
from cmbmerge.files.tables import read_table
from cmbmerge.model.beams import Beam

log = logging.getLogger(__name__)

BEAM_HDUS = "BEAM|WINDOW|^TT$"
BEAM_COLUMNS = ("beam", "bl", "bell", "nominal", "tt2tt")
_SQUARED = re.compile(r"tt2tt|b(l|ell|eam)?(2|sq|squared)")


def read_beam(
    path: str | Path,
    *,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
) -> Beam:
    """A beam's b_l, with the file's own normalization. A column named as b_l^2 gives its root."""
    table = read_table(path, hdu=hdu, encoding=encoding, usual_hdu=BEAM_HDUS)
    position = choose_column(table, column, BEAM_COLUMNS)
    start, values = by_multipole(table, position)
    place = f"{path}, column {table.title(position)}"
    if _SQUARED.fullmatch(name_key(table.names[position])):
        log.info(f"{place} holds b_l^2; taking its square root.")
        values = np.sqrt(np.maximum(values, 0))
    elif name_key(table.names[position]) in ("wl", "well"):
        log.warning(f"{place} is read as b_l. If it is W_l = b_l^2, give its square root instead.")
    if name_key(table.cards.get("EXTNAME")) == "pixelwindow":
        log.warning(f"{path} is a pixel window. With `pixel_window: true` it is applied twice.")
    peak = values.max()
    if not 0.5 < peak < 2:
        raise InputError(
            f"{place} peaks at {peak:.4g}, but a beam's b_l is near 1 at low l. Normalize it, or "
            "name the right `column`."
        )
    if abs(peak - 1) > 0.02:
        log.warning(f"{place} peaks at {peak:.4g}, not 1. It is used as it is, and acts as a gain.")
    return Beam(table=np.concatenate([np.zeros(start), values]))
