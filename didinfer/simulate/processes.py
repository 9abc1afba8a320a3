"""Error processes for generated panels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import signal

from didinfer.arrays import Floats
from didinfer.errors import DiDError, check_choice

_BURN_IN = 400


def shocks(rng: np.random.Generator, shape: tuple[int, ...], errors: str) -> Floats:
    """Independent shocks with mean zero. All but the mixture have variance one."""
    check_choice("errors", errors, ("normal", "skewed", "uniform", "mixture"))
    if errors == "skewed":
        return rng.standard_exponential(shape) - 1
    if errors == "uniform":
        return rng.uniform(-(3**0.5), 3**0.5, shape)
    normal = rng.standard_normal(shape)
    return normal + 2 * (rng.random(shape) < 0.2) - 0.4 if errors == "mixture" else normal


def autoregress(innovations: Floats, rho: float | Sequence[float]) -> Floats:
    """Run each row through an autoregression that starts at its first shock."""
    return signal.lfilter([1.0], np.append(1.0, -np.asarray(rho, dtype=float)), innovations)


def stationary(
    rng: np.random.Generator,
    shape: tuple[int, int],
    rho: float | Sequence[float],
    errors: str = "normal",
) -> Floats:
    """Rows of an autoregression in its steady state, with shocks of variance one."""
    roots = np.abs(np.roots(np.append(1.0, -np.asarray(rho, dtype=float))))
    slowest = roots.max(initial=0)
    if slowest >= 1:
        raise DiDError(
            f"With rho={rho!r} the errors are not stationary. Choose smaller coefficients; a "
            "single one must lie strictly between -1 and 1."
        )
    if np.ndim(rho) == 0:
        innovations = shocks(rng, shape, errors)
        innovations[:, 0] /= np.sqrt(1 - slowest**2)
        return autoregress(innovations, rho)
    return autoregress(shocks(rng, (shape[0], shape[1] + _BURN_IN), errors), rho)[:, _BURN_IN:]
