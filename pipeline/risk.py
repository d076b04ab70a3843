"""The rules as risk minimisation, after Shamsi, Holtan, Luenberger and Ye (2014). Public.

Each rule puts a concave value v(s) on the budget s that is left out of b, and its price is the slope v'(s).
The risk is -(revenue + the sum of the campaigns' values). Each value has a dual form, which is a penalty on
a belief q about what a unit of budget will turn out to be worth:

    penalty(q) = max over s of v(s) - q s            v(s) = min over q >= 0 of q s + penalty(q)

Arguments are numbers, or arrays with an entry for each campaign, and so are results. Money may be in any
one unit. `price` (p) is the planned price, and `progress` (t) the share of budget due to be spent by now.
"""

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import DualpaceError

__all__ = [
    "exponential_penalty",
    "exponential_value",
    "fixed_penalty",
    "fixed_value",
    "greedy_penalty",
    "greedy_value",
    "log_penalty",
    "log_value",
    "mirror_penalty",
    "mirror_value",
    "risk",
    "rolling_penalty",
    "rolling_value",
]


def risk(revenue: float, values: ArrayLike) -> float:
    """The risk of having earned `revenue`, with budgets left that one of the rules puts at `values`."""
    return float(-revenue - np.sum(values))


def greedy_value(left: ArrayLike, budget: ArrayLike) -> np.ndarray:
    """Always 0: money left is worth nothing."""
    return fixed_value(left, budget, 0)


def greedy_penalty(belief: ArrayLike, budget: ArrayLike) -> np.ndarray:
    """Always 0: every belief is as credible as any other, so the worst is assumed."""
    return fixed_penalty(belief, budget, 0)


def fixed_value(left: ArrayLike, budget: ArrayLike, price: ArrayLike) -> np.ndarray:
    """p s, whatever the budget."""
    s, _, p = _checked(left=left, budget=budget, price=price)
    return p * s


def fixed_penalty(belief: ArrayLike, budget: ArrayLike, price: ArrayLike) -> np.ndarray:
    """The positive part of b (p - q). It is the dual over 0 <= s <= b."""
    q, b, p = _checked(belief=belief, budget=budget, price=price)
    return np.maximum(b * (p - q), 0)


def log_value(left: ArrayLike, budget: ArrayLike, price: ArrayLike, gamma: ArrayLike) -> np.ndarray:
    """p s + gamma ln(s / b), which is -inf with nothing left. `gamma` is an amount of money."""
    s, b, p, g = _checked(left=left, budget=budget, price=price, gamma=gamma)
    with np.errstate(divide="ignore"):
        return p * s + g * np.log(np.maximum(s, 0) / b)


def log_penalty(belief: ArrayLike, budget: ArrayLike, price: ArrayLike, gamma: ArrayLike) -> np.ndarray:
    """With x = b (p - q): x if x >= -gamma, else gamma ln(gamma / -x) - gamma. The dual over 0 < s <= b."""
    q, b, p, g = _checked(belief=belief, budget=budget, price=price, gamma=gamma)
    x = b * (p - q)
    return np.maximum(x, -g) + g * np.log(g / np.maximum(-x, g))


def exponential_value(
    left: ArrayLike, budget: ArrayLike, price: ArrayLike, kappa: ArrayLike, progress: ArrayLike
) -> np.ndarray:
    """-(p b / kappa) exp(kappa ((b - s) / b - t))."""
    s, b, p, k, t = _checked(left=left, budget=budget, price=price, kappa=kappa, progress=progress)
    return -p * b / k * np.exp(k * ((b - s) / b - t))


def exponential_penalty(
    belief: ArrayLike, budget: ArrayLike, price: ArrayLike, kappa: ArrayLike, progress: ArrayLike
) -> np.ndarray:
    """(b / kappa) (q ln(q / p) - q) - (1 - t) b q: a KL divergence of b q from b p, less a constant.

    It is the dual over every real s. At a price of 0 it is infinite for any other belief.
    """
    q, b, p, k, t = _checked(belief=belief, budget=budget, price=price, kappa=kappa, progress=progress)
    with np.errstate(divide="ignore", invalid="ignore"):
        divergence = np.where(q > 0, q * np.log(q / p), 0) - q
    return b / k * divergence - (1 - t) * b * q


def mirror_value(
    left: ArrayLike, budget: ArrayLike, price: ArrayLike, step: ArrayLike, progress: ArrayLike
) -> np.ndarray:
    """-max(0, p + step (b - s - t b))^2 / (2 step), until the rule next resets a negative price to 0."""
    s, b, p, h, t = _checked(left=left, budget=budget, price=price, step=step, progress=progress)
    return -(np.maximum(p + h * (b - s - t * b), 0) ** 2) / (2 * h)


def mirror_penalty(
    belief: ArrayLike, budget: ArrayLike, price: ArrayLike, step: ArrayLike, progress: ArrayLike
) -> np.ndarray:
    """((q - p)^2 - p^2) / (2 step) - (1 - t) b q. It is the dual over every real s."""
    q, b, p, h, t = _checked(belief=belief, budget=budget, price=price, step=step, progress=progress)
    return ((q - p) ** 2 - p**2) / (2 * h) - (1 - t) * b * q


def rolling_value(
    left: ArrayLike,
    budget: ArrayLike,
    price: ArrayLike,
    kappa: ArrayLike,
    progress: ArrayLike,
    lift: ArrayLike,
) -> np.ndarray:
    """The value between two plans: exponential at p + lift, less lift s, and flat once its slope is 0."""
    s, b, p, k, t, c = _checked(
        left=left, budget=budget, price=price, kappa=kappa, progress=progress, lift=lift
    )
    s = np.minimum(s, b * (1 - t + np.log1p(p / c) / k))
    return exponential_value(s, b, p + c, k, t) - c * s


def rolling_penalty(
    belief: ArrayLike,
    budget: ArrayLike,
    price: ArrayLike,
    kappa: ArrayLike,
    progress: ArrayLike,
    lift: ArrayLike,
) -> np.ndarray:
    """The exponential penalty with `lift` added to belief and price, so it is finite at a price of 0."""
    q, p, c = _checked(belief=belief, price=price, lift=lift)
    return exponential_penalty(q + c, budget, p + c, kappa, progress)


def _checked(**arguments: ArrayLike) -> tuple[np.ndarray, ...]:
    try:
        arrays = np.broadcast_arrays(*(np.asarray(each, float) for each in arguments.values()))
    except (TypeError, ValueError):
        raise DualpaceError(f"{', '.join(arguments)} must be numbers, or arrays of one length") from None
    for name, array in zip(arguments, arrays, strict=True):
        if not np.isfinite(array).all():
            raise DualpaceError(f"{name} must be finite")
        if name in ("belief", "price", "progress") and (array < 0).any():
            raise DualpaceError(f"{name} must not be negative")
        if name in ("budget", "gamma", "kappa", "step", "lift") and (array <= 0).any():
            raise DualpaceError(f"{name} must be positive")
    return tuple(arrays)
