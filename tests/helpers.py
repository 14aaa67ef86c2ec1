"""Independent computations that the tests hold the package to."""

import itertools
import math
from pathlib import Path

import numpy as np
from scipy import integrate, special

import cphazard as cph

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
# The calibrations look at up to 200 p-values in all, so this keeps the chance of a false alarm near 1%.
LEAST_P = 0.01 / 200


def assert_mean(draws, expected, error=0.0):
    """Within four Monte Carlo standard errors."""
    draws = np.asarray(draws, float)
    assert abs(draws.mean() - expected) <= 4 * np.hypot(cph.mcse(draws), error), (draws.mean(), expected)


def totals(data, edges, after=False):
    """Events and exposure between successive edges, row by row."""
    entry = np.zeros(data.time.size) if data.entry is None else data.entry
    segment = np.searchsorted(edges, data.time, "right" if after else "left")
    bounds = [0, *edges, np.inf]
    exposure = [data.weight @ (np.clip(data.time, a, b) - np.clip(entry, a, b)) for a, b in itertools.pairwise(bounds)]
    return np.bincount(segment, data.weight * data.event, len(edges) + 1), np.array(exposure)


def log_marginal(data, edges, a, b, after=False):
    d, e = totals(data, edges, after)
    return np.sum(a * np.log(b) - special.gammaln(a) + special.gammaln(a + d) - (a + d) * np.log(b + e))


def integrate_cells(function, knots):
    """Adaptive quadrature between knots, with extra break points close to them."""
    total = 0.0
    for a, b in itertools.pairwise(np.unique(knots)):
        near = (b - a) * np.array([1e-6, 1e-4, 1e-2])
        total += integrate.quad(function, a, b, points=[*(a + near), *(b - near)], limit=200, epsabs=0, epsrel=1e-9)[0]
    return total


def s_paths(n):
    """Every S-path with n + 1 coordinates."""
    inner = itertools.combinations_with_replacement(range(n), max(n - 1, 0))
    return [(0, *path, n) for path in inner if all(level <= j for j, level in enumerate(path, 1))] if n else [(0,)]


def partitions_of(path):
    """Ho's (9)."""
    return math.prod(math.comb(j - 1 - a, j - b) for j, (a, b) in enumerate(itertools.pairwise(path), 1) if b > a)


class BathtubByHand:
    """Ho's (10), (11), (21) and (34) for a known turning point, path by path and by numerical integration."""

    def __init__(self, data, theta, c, b, sigma=0.0, breaks=()):
        self.data, self.theta, self.sigma = data, theta, sigma
        self.c = lambda u: np.broadcast_to(c, len(breaks) + 1)[np.searchsorted(breaks, u)]
        self.b = lambda u: np.broadcast_to(b, len(breaks) + 1)[np.searchsorted(breaks, u)]
        events = np.repeat(data.time, (data.weight * data.event).astype(int))
        self.sides = np.sort(events[events < theta]), np.sort(events[events > theta])[::-1]
        self.knots = np.unique([0, theta, *breaks, *data.time, *([] if data.entry is None else data.entry)])
        self._powers = {}

    def g(self, u):
        return self.b(u) + totals(self.data, [u])[1][int(u > self.theta)]

    def _integral(self, function, t):
        low, high = sorted((t, self.theta))
        knots = np.unique(np.clip([*self.knots, t], low, high))
        return sum(integrate.quad(function, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in itertools.pairwise(knots))

    def kappa(self, m, t):
        if (m, t) not in self._powers:
            factor = math.gamma(m - self.sigma) / math.gamma(1 - self.sigma)
            self._powers[m, t] = factor * self._integral(lambda u: self.c(u) * self.g(u) ** (self.sigma - m), t)
        return self._powers[m, t]

    def weights(self, events):
        jumps = {
            path: [(b - a, t) for (a, b), t in zip(itertools.pairwise(path), events, strict=True) if b > a]
            for path in s_paths(len(events))
        }
        return {path: partitions_of(path) * math.prod(self.kappa(*jump) for jump in own) for path, own in jumps.items()}

    def log_evidence(self):
        return sum(self.log_laplace(k) + math.log(sum(self.weights(own).values())) for k, own in enumerate(self.sides))

    def log_laplace(self, side):
        def exponent(u):
            g, s = self.g(u), self.sigma
            return self.c(u) * ((g**s - self.b(u) ** s) / s if s else math.log(g / self.b(u)))

        return -self._integral(exponent, side * self.knots[-1])

    def with_floor(self, on, prior, extra=None):
        """The evidence of one shape, over every way of giving events to the floor; with one more at ``extra``."""
        (a, b), by_side = prior, []
        for k, events in enumerate(self.sides):
            more = [extra] if extra is not None and (extra > self.theta) == k else []
            events, weight = np.sort([*events, *more])[:: 1 - 2 * k], np.zeros(len(events) + len(more) + 1)
            for taken in itertools.product((False, True) if on[k] else (False,), repeat=events.size):
                weight[events.size - sum(taken)] += sum(self.weights(events[np.array(taken, bool)]).values())
            by_side.append(weight * math.exp(on[k] * self.log_laplace(k)))
        weight, exposure = np.convolve(*by_side), totals(self.data, [])[1][0]
        n = np.arange(weight.size)
        return weight @ (b**a * special.gamma(a + n) / math.gamma(a) / (b + exposure) ** (a + n))

    def mean_hazard(self, t):
        """The evidence with one more event at t, over the evidence."""
        side = self.sides[int(t > self.theta)]
        more = np.sort([*side, t])[:: -1 if t > self.theta else 1]
        return sum(self.weights(more).values()) / sum(self.weights(side).values())
