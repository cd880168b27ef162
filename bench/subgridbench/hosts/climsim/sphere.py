"""Dinosaur's spherical harmonics as matrices, for arrays whose first axis is the mode.

With the level as the last axis, every transform is a plain matrix product and nothing is
transposed. Winds and gradients are multiplied by the cosine of the latitude, as in Dinosaur.
"""

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval
from scipy import sparse

from subgridbench.coupled.maps import unit_vectors
from subgridbench.hosts.climsim.archive import Array


class Sphere:
    """A triangular truncation. Its *wide* modes have one more degree, which derivatives need.

    Attributes:
        degree: That of each mode.
        kept: The positions of the modes among the wide ones.
        east, north: The gradient, from the modes to the wide modes.
        east_flux, north_flux: The two terms of a divergence, from the wide modes to the modes.
        fourier: From zonal waves to longitudes.
    """

    def __init__(self, grid: Any, jit: Any) -> None:
        order, degree = grid.modal_mesh
        wide = np.asarray(grid.mask)
        self.grid, self._wide = grid, np.flatnonzero(wide)
        self.kept = np.flatnonzero(degree[wide] < degree.max())
        self.degree = degree[wide][self.kept]
        ends = np.cumsum(wide.sum(1))
        self._rows = [slice(end - n, end) for end, n in zip(ends, wide.sum(1), strict=True)]
        self.sine = np.asarray(grid.nodal_axes[1], float)

        basis = grid.spherical_harmonics.basis
        legendre, self._weight = np.asarray(basis.p, float), np.asarray(basis.w, float)
        self._legendre = [each[:, row] for each, row in zip(legendre, wide, strict=True)]
        self._synthesis = [_single(each) for each in self._legendre]
        self._analysis = [_single(each.T * self._weight) for each in self._legendre]
        self.fourier = _single(basis.f)

        unit = np.zeros((len(self._wide), order.size), np.float32)
        unit[np.arange(len(unit)), self._wide] = 1
        operators = (grid.d_dlon, grid.cos_lat_d_dlat, grid.sec_lat_d_dlat_cos2)
        east, north, north_flux = (
            sparse.csr_array(np.asarray(each).reshape(len(unit), -1)[:, self._wide].T)
            for each in jit(lambda x: [f(x) for f in operators])(unit.reshape(-1, *order.shape))
        )
        self.east, self.north = east[:, self.kept], north[:, self.kept]
        self.east_flux, self.north_flux = east[self.kept], north_flux[self.kept]
        self.laplacian = self.degree * (self.degree + 1.0)
        """Without its minus sign."""
        self._inverse = _single(-np.sign(self.degree) / self.laplacian.clip(1))[:, None]

    def wind(self, vorticity: Array, divergence: Array) -> tuple[Array, Array]:
        """In the wide modes."""
        stream, potential = self._inverse * vorticity, self._inverse * divergence
        return (
            self.east @ potential - self.north @ stream,
            self.east @ stream + self.north @ potential,
        )

    def to_waves(self, wide: Array) -> Array:
        """(wide mode, n) as (zonal wave, latitude, n)."""
        waves = np.empty((len(self._rows), len(self.sine), wide.shape[1]), np.float32)
        for rows, matrix, wave in zip(self._rows, self._synthesis, waves, strict=True):
            np.matmul(matrix, wide[rows], out=wave)
        return waves

    def from_waves(self, waves: Array) -> Array:
        wide = np.empty((len(self._wide), waves.shape[2]), np.float32)
        for rows, matrix, wave in zip(self._rows, self._analysis, waves, strict=True):
            np.matmul(matrix, wave, out=wide[rows])
        return wide

    def values_at(self, latitude: Array, longitude: Array) -> Array:
        """Each wide mode's value at these points, as (point, wide mode)."""
        east, sine = self.grid.nodal_mesh
        nodes = unit_vectors(np.rad2deg(np.arcsin(sine)), np.rad2deg(east))
        cosines = np.einsum("cx,ijx->ijc", unit_vectors(latitude, longitude), nodes)
        # By the addition theorem, the modes of this kernel are the harmonics' values at a point.
        kernels = legval(cosines, (2 * np.arange(self.degree.max() + 2) + 1) / (4 * np.pi))
        return self.from_waves(np.tensordot(self.fourier.T, _single(kernels), 1)).T.astype(float)


def _single(values: Any) -> Array:
    return np.ascontiguousarray(values, np.float32)
