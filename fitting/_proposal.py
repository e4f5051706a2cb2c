"""Metropolis proposals that follow a curved ridge."""

import numpy as np

_CURVED_AXES = 6
_TAIL_DEGREES = 4


class RidgeProposal:
    """Learns from some draws a map that straightens their ridge, and proposes in the straightened space.

    Along the axes of `covariance`, or their own, each coordinate loses what a quadratic in the wider ones predicts.
    The map is triangular with a constant Jacobian, which so cancels from the Metropolis ratio.
    """

    def __init__(self, z: np.ndarray, covariance: np.ndarray | None = None) -> None:
        self._centre = z.mean(1, keepdims=True)
        axes = np.linalg.eigh(np.atleast_2d(np.cov(z)) if covariance is None else covariance)[1][:, ::-1]
        self._basis = axes * np.maximum((axes.T @ z).std(1), 1e-7)
        x = np.linalg.solve(self._basis, z - self._centre)
        self._curves, self._spreads = [], []
        for i in range(len(x)):
            features = _features(x[:i])
            curve = np.linalg.solve(features @ features.T + 1e-3 * np.eye(len(features)), features @ x[i])
            self._curves.append(curve)
            self._spreads.append(max(np.std(x[i] - curve @ features), 1e-3))

    def propose(self, z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New points, and the log Hastings ratio: an autoregressive step that leaves Student's t unchanged."""
        straight = self._straighten(z)
        dimension, size = straight.shape
        step = np.exp(rng.uniform(np.log(0.08), 0.0, size))
        width = np.sqrt((_TAIL_DEGREES + (straight**2).sum(0)) / rng.chisquare(_TAIL_DEGREES + dimension, size))
        moved = np.sqrt(1 - step**2) * straight + step * width * rng.standard_normal(straight.shape)
        before, after = (np.log1p((points**2).sum(0) / _TAIL_DEGREES) for points in (straight, moved))
        return self._bend(moved), (_TAIL_DEGREES + dimension) / 2 * (after - before)

    def _straighten(self, z: np.ndarray) -> np.ndarray:
        x = np.linalg.solve(self._basis, z - self._centre)
        return np.array([(x[i] - curve @ _features(x[:i])) / self._spreads[i] for i, curve in enumerate(self._curves)])

    def _bend(self, straight: np.ndarray) -> np.ndarray:
        x = np.empty_like(straight)
        for i, curve in enumerate(self._curves):
            x[i] = curve @ _features(x[:i]) + self._spreads[i] * straight[i]
        return self._centre + self._basis @ x


def _features(x: np.ndarray) -> np.ndarray:
    widest = np.clip(x[:_CURVED_AXES], -5.0, 5.0)  # far from the draws a quadratic only misleads
    products = (widest[i] * widest[: i + 1] for i in range(len(widest)))
    return np.vstack([np.ones((1, x.shape[1])), np.clip(x, -50.0, 50.0), *products])
