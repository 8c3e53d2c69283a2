"""Hexagonal lattices of stations, and clusters of them that repeat for wrap-around.

A point is a complex number. A cluster's images are its copies that tile the plane, and its period
is the shift from one image to the next.
"""

import math

import numpy as np

from ...core.arrays import Array

SIXTH_TURN = np.exp(1j * np.pi / 3)


def cluster_period(cells: int) -> complex | None:
    """The period of a cluster in station spacings, or None if so many cells do not tile the plane.

    The sizes that tile are i² + ij + j². Of several (i, j), the most even makes whole rings.
    """
    for j in range(math.isqrt(cells // 3), -1, -1):
        i = (math.isqrt(4 * cells - 3 * j * j) - j) // 2
        if i * i + i * j + j * j == cells:
            return complex(i + j * SIXTH_TURN)
    return None


def _coordinates(points: Array, period: complex) -> tuple[Array, Array]:
    """The real (a, b) with point = period·(a + b·SIXTH_TURN)."""
    scaled = points / period
    b = scaled.imag / SIXTH_TURN.imag
    return scaled.real - b / 2, b


def stations(cells: int, period: complex | None) -> Array:
    """The positions [cells] of stations that are 1 apart, ring by ring around 0.

    With a period, none is an image of an earlier one.
    """
    span = np.arange(-math.isqrt(cells) - 1, math.isqrt(cells) + 2)
    lattice = (span[:, None] + span * SIXTH_TURN).ravel()
    # Rounding makes equal angles and equal radii compare as equal.
    angles = np.angle(lattice).round(9) % (2 * np.pi)
    radii = np.abs(lattice).round(9)
    points = lattice[np.lexsort((angles, radii))]
    if period is not None:
        points = _without_images(points, cells, period)
    return np.asarray(points[:cells])


def _without_images(points: Array, cells: int, period: complex) -> Array:
    """The lattice points that are no image of an earlier one, in their order."""
    # A station's coordinates are multiples of 1/cells, and its images' differ by whole numbers.
    a, b = _coordinates(points, period)
    a_in_cluster = np.rint(cells * a).astype(int) % cells
    b_in_cluster = np.rint(cells * b).astype(int) % cells
    _, first_of_each = np.unique(a_in_cluster * cells + b_in_cluster, return_index=True)
    return np.asarray(points[np.sort(first_of_each)])


def nearest_image(offsets: Array, period: complex) -> Array:
    """The length of each offset's shortest periodic image.

    The images' lattice is made of equilateral triangles, so the nearest of its points is a corner
    of the rhombus that holds the offset.
    """
    a, b = _coordinates(offsets, period)
    in_rhombus = offsets - period * (np.floor(a) + np.floor(b) * SIXTH_TURN)
    shortest = np.abs(in_rhombus)
    for corner in (1, SIXTH_TURN, 1 + SIXTH_TURN):
        shortest = np.minimum(shortest, np.abs(in_rhombus - period * corner))
    return np.asarray(shortest)
