"""Iterative linear algebra on operators. Vectors are rows."""

from collections.abc import Callable

import numpy as np

from xr_wenkf.numerics.arrays import Array

Operator = Callable[[Array], Array]


def conjugate_gradients(
    operator: Operator, precondition: Operator, targets: Array, tolerance: Array, most_steps: int
) -> tuple[Array, Array]:
    """Solve for all rows of `targets` at once. Returns the solutions and their RMS residuals.

    A row stops as soon as its RMS residual is within its `tolerance`, so its solution does not
    depend on the other rows.
    """
    solution, direction = np.zeros_like(targets), np.zeros_like(targets)
    residual = targets.copy()
    misfit = np.empty(len(targets))
    active = np.arange(len(targets))
    energy = np.ones((len(targets), 1), targets.dtype)
    for steps_left in range(most_steps, -1, -1):
        misfit[active] = np.sqrt(_dot(residual, residual)[:, 0] / targets.shape[1])
        going = misfit[active] > tolerance[active]
        if not (going.any() and steps_left):
            break
        if not going.all():
            active, residual = active[going], residual[going]
            direction, energy = direction[going], energy[going]
        smoothed = precondition(residual)
        energy, previous = _dot(residual, smoothed), energy
        direction *= energy / previous
        direction += smoothed
        image = operator(direction)
        step = energy / _dot(direction, image)
        for row, number in enumerate(active):  # row by row, the temporaries stay in the cache
            solution[number] += step[row] * direction[row]
            residual[row] -= step[row] * image[row]
    return solution, misfit


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)[:, None]


def largest_eigenvalue(operator: Operator, start: Array) -> float:
    """A lower bound on an operator's largest eigenvalue, by the power method."""
    eigenvalue = 0.0
    for _ in range(6):
        start = operator(start / max(float(np.linalg.norm(start)), 1e-30))
        eigenvalue = float(np.linalg.norm(start))
    return eigenvalue


def square_root_quadrature(largest: float, tolerance: float) -> tuple[Array, Array]:
    """Weights w and shifts c with sum_j w_j / (s + c_j) = 1 / (s + 1 + sqrt(s + 1)).

    It holds to `tolerance` for s in [0, largest]. This is the midpoint rule on the integral for
    the inverse square root, after the elliptic substitution of Hale, Higham and Trefethen (2008).
    """
    from scipy.special import ellipj, ellipkm1

    ratio = max(largest + 1, 2.0)
    count = int(np.ceil(np.log(8 / tolerance) * (np.log(ratio) + 3) / (2 * np.pi**2)))
    step = ellipkm1(1 / ratio) / count
    _, cn, dn, _ = ellipj((np.arange(count) + 0.5) * step, 1 - 1 / ratio)
    return 2 / np.pi * step * dn, 1 / cn**2
