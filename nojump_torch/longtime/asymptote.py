"""Where exp(M t) takes a subspace as t → ∞.

The subspace settles on the fastest-growing modes that it overlaps. How many it takes from each
range of modes follows from the rank of its components above each cut through the spectrum.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .schur import Cut, Modes, descending_ranks

# An overlap this close above its noise could be noise too.
_MARGIN = 300
# Modes whose separation magnifies rounding by this much are near an exceptional point together.
_ENTANGLED = 1e4


class Limit(NamedTuple):
    """What becomes of the part of a subspace that lies within modes of one growth rate."""

    basis: ndarray
    weights: ndarray
    """W, such that the part's growth rate changes by Re tr(W δM)."""
    degree: int = 0
    """The power of t in the growth of its volume."""
    oscillates: bool = False
    defective: bool = False
    distance: float = 0.0
    """How far the modes are from the exceptional point that they were taken for."""


class Cluster(NamedTuple):
    """The modes that a mask chooses, and the part of the subspace that ends up in them.

    `into_cluster` and `remainder` combine what is left of the subspace into that part and the rest.
    """

    chosen: ndarray
    modes: Modes
    into_cluster: ndarray
    remainder: ndarray
    limit: Limit

    @property
    def full(self) -> bool:
        return self.into_cluster.shape[1] == len(self.modes)


@dataclass
class Asymptote:
    """The limit of the span of `start`, in a precision `eps`.

    Attributes:
        clusters: By descending growth rate.
        noise: The error of the limiting subspace.
        ambiguous: Whether an overlap was too small to be sure that it is not zero.
    """

    spectrum: Modes
    start: ndarray
    eps: float

    def __post_init__(self) -> None:
        self.noise, self.ambiguous = self.eps * len(self.spectrum), False
        self._span = np.linalg.qr(self.start)[0]
        self.clusters: list[Cluster] = []
        size, left_over = self.start.shape[1], self.start
        order = descending_ranks(self.spectrum.values.real)
        for low, high, count, noise in self._ranges(0, len(order), 0, size, size, 0.0, 0.0):
            chosen = (low <= order) & (order < high)
            modes = self.spectrum.part(chosen)
            reached, _, rows = np.linalg.svd(modes.left @ left_over)
            into_cluster, remainder = np.split(rows.conj().T, [count], 1)
            self.noise = max(self.noise, noise)
            tolerance = min(max(_MARGIN * self.noise, self.eps**0.7), self.eps**0.4)
            limit = _cluster_limit(modes, modes.right @ reached[:, :count], tolerance)
            self.clusters.append(Cluster(chosen, modes, into_cluster, remainder, limit))
            left_over = left_over @ remainder

    @property
    def growth(self) -> float:
        """The exponential growth rate of the subspace's volume."""
        return sum(
            cluster.into_cluster.shape[1] * cluster.modes.values.real.mean()
            for cluster in self.clusters
        )

    @property
    def defective(self) -> bool:
        return any(cluster.limit.defective for cluster in self.clusters)

    @property
    def oscillates(self) -> bool:
        return any(cluster.limit.oscillates for cluster in self.clusters)

    @property
    def near_defective(self) -> bool:
        return any(cluster.limit.distance for cluster in self.clusters)

    def _ranges(
        self, low: int, high: int, before: int, after: int, target: int, *noises: float
    ) -> list[tuple[int, int, int, float]]:
        """Ranges of modes that are taken whole or cannot be cut, with their counts and noise.

        `before` and `after` are the ranks above both ends, and `noises` the errors of those cuts.
        """
        count = after - before
        if not count:
            return []
        keys = self.spectrum.values.real
        cut = None if count == high - low else self.spectrum.cut(keys, low, high, target)
        if cut is None:
            return [(low, high, count, max(noises))]
        middle, found = cut.above, self._rank(cut)
        rank = min(max(found, before, after - (high - middle)), after, before + middle - low)
        self.ambiguous |= rank != found
        upper = self._ranges(low, middle, before, rank, (low + middle) // 2, noises[0], cut.noise)
        lower = self._ranges(middle, high, rank, after, (middle + high) // 2, cut.noise, noises[1])
        if upper and lower:
            (first, end, above, _), (begin, last, below, _) = upper[-1], lower[0]
            if end == begin and above + below == last - first:
                joined = (first, last, above + below, max(upper[-1][3], lower[0][3]))
                return [*upper[:-1], joined, *lower[1:]]
        return upper + lower

    def _rank(self, cut: Cut) -> int:
        overlaps = np.linalg.svd(cut.components @ self._span, compute_uv=False)
        noise = min(cut.noise + self.eps * len(self.spectrum), self.eps**0.5)
        sure = min(_MARGIN * noise, self.eps**0.4)
        self.ambiguous |= bool(((noise < overlaps) & (overlaps < sure)).any())
        return int((overlaps > noise).sum())


def _cluster_limit(modes: Modes, basis: ndarray, tolerance: float) -> Limit:
    """Follow a subspace of modes that all grow alike, so that only powers of t compete."""
    count, projector = basis.shape[1], modes.right @ modes.left
    if count == len(modes):
        return Limit(modes.right, projector)
    parts = modes.by_frequency()
    rights = np.hstack([part.right for part in parts])
    basis = np.linalg.qr(np.vstack([part.left for part in parts]) @ basis)[0]
    edges = np.cumsum([0, *map(len, parts)])
    blocks = [slice(*edges[k : k + 2]) for k in range(len(parts))]

    nilpotent, distance = np.zeros_like(modes.T), 0.0
    for part, block in zip(parts, blocks, strict=True):
        excess = part.T - part.values.mean() * np.eye(len(part))
        if np.linalg.norm(excess) > 4 * len(part) * part.rounding:
            nilpotent[block, block] = excess
            distance = max(distance, _distance_from_nilpotent(excess, part.rounding))
            if part.rounding > _ENTANGLED * modes.rounding:
                distance = max(distance, part.rounding / float(np.linalg.norm(excess)))
    defective, degree = bool(nilpotent.any()), 0
    if defective:
        tolerance = max(tolerance, min(_MARGIN * distance, 1e-3))
        basis, degree = _polynomial_limit(nilpotent, basis, tolerance)
        weights = projector * count / len(modes)
    else:
        pieces = zip(parts, (basis[block] for block in blocks), strict=True)
        weights = sum(part.right @ rows @ (rows.conj().T @ part.left) for part, rows in pieces)
    spanned = sum(np.linalg.matrix_rank(basis[block], tolerance) for block in blocks)
    return Limit(rights @ basis, weights, degree, spanned > count, defective, distance)


def _distance_from_nilpotent(excess: ndarray, rounding: float) -> float:
    """How far a triangular matrix is from nilpotent, or 0 if rounding explains it.

    Rounding scatters its eigenvalues widely, but hardly moves the sums of their powers.
    """
    size, powers = np.linalg.norm(excess, 2), np.arange(1, len(excess) + 1)
    sums = abs(((excess.diagonal()[:, None] / size) ** powers).sum(0) / powers).max()
    return float(sums) if sums * size > 2 * rounding else 0.0


def _polynomial_limit(nilpotent: ndarray, basis: ndarray, tolerance: float) -> tuple[ndarray, int]:
    """The limit of the span of exp(N t) basis, and the power of t in the growth of its volume."""
    unit = nilpotent / np.linalg.norm(nilpotent, 2)
    terms = [basis]
    while len(terms) < len(unit) and np.linalg.norm(term := unit @ terms[-1]) > tolerance:
        terms.append(term)
    # The coefficients of a polynomial, its highest power first, with t in units that balance them.
    unit_of_t = max(1.0, (len(terms) - 1) / math.e)
    scales = np.cumprod([1.0, *(unit_of_t / np.arange(1, len(terms)))])
    series = (np.stack(terms) * scales[:, None, None])[::-1]
    degree = (len(terms) - 1) * basis.shape[1]
    while True:
        leading, sizes, rows = np.linalg.svd(series[0], full_matrices=False)
        vanishing = sizes <= tolerance / 10
        if not vanishing.any() or degree <= 0:
            return leading, degree
        series = series @ rows.conj().T
        series[:-1, :, vanishing] = series[1:, :, vanishing]
        series[-1, :, vanishing] = 0
        degree -= int(vanishing.sum())
