"""Adam in the eigenbases of each layer's gradients, which undoes most of a network's ill conditioning.

See Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam, arXiv 2409.11321.
"""

import numpy as np

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_OF_A_BASIS = 20
_WIDEST = 256  # a longer side of a matrix keeps its own axes


class Soap:
    """The state of the optimiser for one matrix."""

    def __init__(self, shape: tuple[int, ...], rotates: bool) -> None:
        self._mean, self._square, self._count = np.zeros(shape), np.zeros(shape), 0
        sides = [k for k, size in enumerate(shape) if rotates and 1 < size <= _WIDEST]
        self._moments = {k: np.zeros((shape[k],) * 2) for k in sides}
        self._bases = {k: np.eye(shape[k]) for k in sides}

    def _rotated(self, matrix: np.ndarray, back: bool = False) -> np.ndarray:
        for side, basis in self._bases.items():
            basis = basis.T if back else basis
            matrix = matrix @ basis if side else basis.T @ matrix
        return matrix

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Return the step for a learning rate of 1."""
        self._count += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * (self._rotated(gradient) ** 2 - self._square)
        size = np.sqrt(self._square / (1 - _MEMORY**self._count)) + 1e-12
        # After a change of basis the squares may lag, so no entry may step further than the rate.
        step = (self._rotated(self._mean) / (size * (1 - _MOMENTUM**self._count))).clip(-1, 1)
        step = self._rotated(step, back=True)
        for side, moment in self._moments.items():
            moment += (1 - _MEMORY) * ((gradient.T @ gradient if side else gradient @ gradient.T) - moment)
            if self._count % _STEPS_OF_A_BASIS == 0:
                self._turn(side, np.linalg.eigh(moment)[1])
        return -step

    def _turn(self, side: int, basis: np.ndarray) -> None:
        """Change to a new basis, in which the mean squares are those of uncorrelated entries."""
        shares = (self._bases[side].T @ basis) ** 2
        self._square = self._square @ shares if side else shares.T @ self._square
        self._bases[side] = basis
