"""Random draws with the luck taken out, so that a thousand simulated units stand for a population."""

from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from .._numerics import Array

_MOST_BALANCED = 64  # draws of a unit; the many readings of a longer record average out anyway


class BalancedDraws(np.random.Generator):
    """A generator for a panel made of blocks, each of ``copies`` units that are read ``counts`` times.

    Within a block, draws are a Latin hypercube (McKay et al. 1979), and normal ones have exactly the mean 0 and the
    covariance I (moment matching). A linear normal model then gives back its own parameters, and an observed
    information that is the expected one. Draws that are not one a unit or one a row are left to chance.
    """

    def __init__(self, copies: Array, counts: Array) -> None:
        super().__init__(np.random.PCG64(0))
        self._copies = copies
        self._widths = {int(copies @ counts): counts, int(copies.sum()): np.ones_like(counts)}
        self._used = [np.ones((size, 1)) for size in copies]

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        shape = np.atleast_1d(size or 1)
        if (widths := self._widths.get(shape[-1])) is None or not shape.all():
            return super().standard_normal(size)
        rows = [
            np.concatenate([self._block(block, width).ravel() for block, width in enumerate(widths)])
            for _ in range(shape[:-1].prod())
        ]
        return np.reshape(rows, shape)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * self.standard_normal(size or np.broadcast(loc, scale).shape)

    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        return ndtr(self.standard_normal(size))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None:  # one for each step, which is too many to invert
            return super().gamma(shape, scale)
        return scale * gammaincinv(shape, self.random(size))

    def _block(self, block: int, width: int) -> Array:
        size, used = self._copies[block], self._used[block]
        strata = self.permuted(np.tile(np.arange(size)[:, None], width), axis=0)
        z = ndtri((strata + super().random((size, width))) / size)
        if used.shape[1] + width > min(size / 2, _MOST_BALANCED):
            return z
        q, r = np.linalg.qr(z - used @ (used.T @ z) / size)  # Gram–Schmidt
        z = q * np.sign(r.diagonal()) * np.sqrt(size)
        self._used[block] = np.hstack([used, z])
        return z
