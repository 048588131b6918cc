"""Array tools that the builders of all formula models share. NumPy."""

import numpy as np


def padded(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Zeros appended along an axis."""
    if array.shape[axis] == size:
        return array
    return np.pad(array, [(0, size - have if i == axis else 0) for i, have in enumerate(array.shape)])


def orthonormalise(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``columns @ T`` with orthogonal columns of mean square 1, and the upper triangular T."""
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    change = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return columns @ change, change
