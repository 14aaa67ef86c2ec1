"""What a careful user would write with NumPy and SciPy alone."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special


def gibbs_loop(time: np.ndarray, event: np.ndarray, prior: tuple[float, float], sweeps: int) -> dict[str, np.ndarray]:
    """Ebrahimi et al.'s sampler for one decreasing change, on a precomputed risk table."""
    rng = np.random.default_rng(0)
    a, b = prior
    knots = np.append(0.0, np.unique(time))
    at_risk = time.size - np.searchsorted(np.sort(time), knots[:-1], "right")
    inside = at_risk * np.diff(knots)
    events = np.searchsorted(np.sort(time[event > 0]), knots[:-1], "right").astype(float)
    exposure = np.cumsum(inside) - inside
    total_events = float(event.sum())
    total = float(time.sum())
    early = 2 * total_events / total
    late = total_events / total / 2
    inverse = 1.0 / at_risk
    draws = np.empty((sweeps, 3))
    for sweep, (u, v, w, z) in enumerate(rng.random((sweeps, 4)).tolist()):
        drop = early - late
        level = events * math.log(early / late) - drop * exposure
        fall = np.expm1(-drop * inside)
        mass = (np.exp(level - level.max()) * fall * inverse).cumsum()
        i = int((-mass).searchsorted(-u * mass[-1]))
        extra = -math.log1p(v * fall[i]) / drop
        d = events[i]
        e = exposure[i] + extra
        early = special.gammainccinv(a + d, w * special.gammaincc(a + d, (b + e) * late)) / (b + e)
        d = total_events - d
        e = total - e
        late = special.gammaincinv(a + d, z * special.gammainc(a + d, (b + e) * early)) / (b + e)
        draws[sweep] = knots[i] + extra * inverse[i], early, late
    return {"all": draws[None]}


def exp_by_recurrence(c: np.ndarray) -> np.ndarray:
    """The textbook recurrence m W[m] = sum of j C[j] W[m - j]: exact for any prior."""
    scaled = (np.arange(c.size) * c)[::-1].copy()
    w = np.ones(c.size)
    for m in range(1, c.size):
        w[m] = scaled[-m - 1 : -1].dot(w[:m]) / m
    return w


def exp_by_taylor(c: np.ndarray) -> np.ndarray:
    """1 + C + C^2 / 2 + ... until the terms vanish: few convolutions, since a cell holds little prior mass."""
    w = np.eye(1, c.size)[0]
    term = c
    order = 1
    while term.sum() > 1e-10 * c.sum():
        w = w + term
        order = order + 1
        term = np.convolve(term, c)[: c.size] / order
    return w


def bathtub_recursion(
    time: np.ndarray,
    event: np.ndarray,
    c: float,
    b: float,
    reverse: bool,
    exp_series: Callable[[np.ndarray], np.ndarray],
) -> float:
    """One plain pass over a whole side, for the log evidence of a monotone hazard up to the last time."""
    knots = np.append(0.0, np.unique(time))
    at_risk = (time.size - np.searchsorted(np.sort(time), knots[:-1], "right")).astype(float)
    widths = np.diff(knots)
    jumps = np.bincount(np.searchsorted(knots, time), event, knots.size).astype(int)
    cells = (
        zip(jumps[:0:-1], at_risk[::-1], widths[::-1], strict=True)
        if reverse
        else zip(jumps, at_risk, widths, strict=False)
    )
    state = np.ones(1)
    g = b
    log_scale = 0.0
    for events, y, width in cells:
        for _ in range(events):
            state = np.append(0.0, np.arange(1, state.size + 1) * state / g)
        m = np.arange(1, state.size)
        growth = math.log1p(y * width / g)
        first = np.append(0.0, c * g / y * growth * special.exprel(-(m - 1) * growth) / m)
        weights = exp_series(first)
        state = np.convolve(state[::-1], weights)[: state.size][::-1] * np.exp(-growth * np.arange(state.size))
        log_scale += math.log(state.max()) - c * (width * math.log(g / b) + (g / y + width) * growth - width)
        state = state / state.max()
        g = g + y * width
    return log_scale + math.log(state[0])


def _isotonic_fit(times: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Mean lives (1 / hazard) of sorted times with all past ``cells`` pooled, and where the blocks start."""
    spacings = np.diff(times, prepend=0.0) * np.arange(times.size, 0, -1)
    weights = np.append(np.ones(cells), times.size - cells)
    fit = optimize.isotonic_regression(np.append(spacings[:cells], spacings[cells:].mean()), weights=weights)
    return fit.x, fit.blocks


def isotonic_tau(sample: np.ndarray, epsilon: float) -> float:
    times = np.sort(sample)
    life = _isotonic_fit(times, times.size // 2 - 1)[0]
    high = int(np.searchsorted(life, life[-1] / (1 + epsilon), "right"))
    return float(times[high - 1]) if high else 0.0


def four_estimators(sample: np.ndarray, alpha: float, p: float, epsilon: float) -> tuple[float, ...]:
    """The nonparametric, parametric, BGJ1 and unrestricted estimates of one sample."""
    times = np.sort(sample)
    n = sample.size
    median = times[n // 2 - 1]
    steps = []
    for cells in (n // 2 - 1, n - 1):
        life, blocks = _isotonic_fit(times, cells)
        high = int(np.searchsorted(life, life[-1] / (1 + epsilon), "right"))
        steps.append((blocks[np.searchsorted(blocks, high) - 1] if high else 0, high))
    nonparametric = np.median(times[slice(*steps[0])]) if steps[0][1] else 0.0
    unrestricted = times[steps[1][0] - 1] if steps[1][0] else 0.0

    def loss(z: np.ndarray) -> np.ndarray:
        beta = np.exp(z)
        return -np.log(p + (1 - p) * (1 + beta / alpha) * np.exp(-beta * times)).sum(axis=-1)

    grid = np.linspace(math.log(0.02 * alpha), math.log(4 / times[0]), 24)
    best = int(loss(grid[:, None]).argmin())
    beta = math.exp(
        optimize.minimize_scalar(loss, bounds=(grid[max(best - 1, 0)], grid[min(best + 1, 23)]), method="bounded").x
    )
    parametric = min(math.log(max((1 - p) * (beta - alpha * epsilon) / (p * alpha * epsilon), 1.0)) / beta, median)

    window = n**-0.25
    rate = (n - n // 2) / (times[n // 2 :] - median).sum()
    starts = np.append(0.0, times[: n // 2])
    quiet = n - np.searchsorted(times, starts + window, "right") >= (n - np.arange(starts.size)) * math.exp(
        -window * (1 + epsilon) * rate - 0.01
    )
    return nonparametric, parametric, starts[quiet.argmax()] if quiet.any() else median, unrestricted
