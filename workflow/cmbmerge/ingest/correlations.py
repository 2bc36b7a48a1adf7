"""Noise that channels share, N12, for the data that they keep."""

from collections.abc import Mapping, Sequence

import numpy as np

from cmbmerge.arrays import Index, Matrix
from cmbmerge.config.channels import ChannelSettings
from cmbmerge.config.noise import MatrixSource
from cmbmerge.config.run import Config
from cmbmerge.errors import InputError
from cmbmerge.ingest.cuts import select
from cmbmerge.ingest.noise_levels import stated_noise
from cmbmerge.ingest.rows import read_rows
from cmbmerge.ingest.sources import blaming, checksums, load_matrix
from cmbmerge.model.channel import Correlation, cross_noise, paired_rows
from cmbmerge.model.dataset import DataSet
from cmbmerge.model.noise import check_covariance


def load_correlations(config: Config, datasets: Mapping[str, DataSet]) -> tuple[Correlation, ...]:
    """The `noise_correlations` among these ingested channels, by name."""
    links = []
    for link in config.correlations_among(datasets):
        first, second = link.between
        pair = datasets[first].channels[0], datasets[second].channels[0]
        with blaming(f"noise_correlations between {first} and {second}"):
            checksums(link)
            matrix = None
            if link.covariance is not None:
                matrix = _matrix(link.covariance, config.channels[first], config.channels[second])
                joint = np.block(
                    [[pair[0].noise.dense(), matrix], [matrix.T, pair[1].noise.dense()]]
                )
                check_covariance(joint, "the covariance of the two channels together")
            links.append(
                Correlation(first=first, second=second, coefficient=link.coefficient, matrix=matrix)
            )
            if not paired_rows(*pair)[0].size:
                cross_noise(*pair, links)  # refuses a coefficient with nothing to join
    _check_coefficients([link for link in links if link.coefficient is not None])
    return tuple(links)


def _kept(settings: ChannelSettings) -> tuple[int, Index, float]:
    """How many data a file holds, which of them are kept, and their factor to uK_CMB."""
    rows = read_rows(settings)
    keep = select(rows, stated_noise(rows))
    return rows.size, rows.matrix_rows(np.flatnonzero(keep)), rows.factor


def _matrix(source: MatrixSource, first: ChannelSettings, second: ChannelSettings) -> Matrix:
    matrix = load_matrix(source, symmetric=False)
    shape, kept, factors = zip(_kept(first), _kept(second), strict=True)
    if matrix.shape != shape:
        raise InputError(
            f"{source.file.path} has shape {matrix.shape}, not {shape}. Give a row for each datum "
            f"in the file of {first.name} and a column for each in that of {second.name}."
        )
    return matrix[np.ix_(*kept)] * factors[0] * factors[1]


def _check_coefficients(links: Sequence[Correlation]) -> None:
    names = sorted({name for link in links for name in (link.first, link.second)})
    matrix = np.eye(len(names))
    for link in links:
        i, j = names.index(link.first), names.index(link.second)
        matrix[i, j] = matrix[j, i] = link.coefficient
    if links and np.linalg.eigvalsh(matrix)[0] < 1e-9:
        raise InputError(
            f"noise_correlations: no noise can have these coefficients among {', '.join(names)}; "
            "their matrix is not positive definite. List every pair that shares noise."
        )
