"""Importance sampling of ``ChangingEffect`` with at most one change, run by NumPy. See docs/trials.md.

A proposal takes tau from Cox's partial likelihood, the coefficients from a t distribution about their mode at that tau,
and then the baseline given both. On exact times the pieces of the baseline are integrated out of the weights. On
intervals they are proposed from rough totals, and the weights hold the true likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._periods import recorded
from ...inference._evidence import Evidence
from ...inference._sample import Run, in_chains
from ...inference.laplace._modes import modes
from ...inference.laplace._weights import effective_size, mean_weight, resampled, student
from ...models._parts import Params
from ...models.changepoint._change_points import Setup
from ...models.effect import _posterior as posterior, _sweeps as sweeps
from ...models.effect._posterior import HYPER
from ...runtime.interpreter._function import InBatches, interpreted
from ._baseline import Baselines

_NUMBERS_AT_ONCE = 2**16
_FIRST_PROPOSALS = 1000
_MOST_PROPOSALS = 8  # for each draw
_WANTED_WORTH = 0.4  # of the proposals, for each draw
_NODES = 7  # values of tau at which the coefficients' mode is found
_NODES_ON_INTERVALS = 25  # where the guess between them is rougher
_EVEN_CELLS = 128
# The partial likelihood lacks what the baseline's prior knows. Flattened so, it still reaches a mode that it
# underrates.
_POWERS = np.array([0.9, 0.4, 0.0])
_SHARES = np.array([0.7, 0.25, 0.05])
_LEAST_LOG_RATE = -700.0


class _Proposals(NamedTuple):
    tau: np.ndarray
    rest: np.ndarray  # theta without the pieces
    shape: np.ndarray  # with ``rate``, the gamma law from which the pieces are drawn
    rate: np.ndarray
    log_baseline: np.ndarray
    log_weight: np.ndarray


class EffectSampler:
    """The posterior of one such model, from its setup."""

    def __init__(self, setup: Setup, seed: int) -> None:
        self._setup = setup
        self._rng = np.random.default_rng(seed)
        context = setup.context
        batch = int(np.clip(_NUMBERS_AT_ONCE // setup.rows.time.size, 1, 128))
        batch = max(batch // 8, 1) if setup.spec.is_smooth else batch
        self._totals = InBatches(_totals, batch, setup)
        self._log_likelihood = InBatches(_log_likelihood, batch, setup)
        # Events that may lie in several pieces say less of each, and a proposal must be wider by as much.
        self._power = np.divide(
            context.information, context.events, out=np.ones_like(context.events), where=context.events > 0
        )
        with np.errstate(all="ignore"):
            self._locate()
            exposure = self._totals(self._nodes, self._nodes, self._modes)[2]
            self._baselines = Baselines(
                context.information,
                context.log_age,
                context.level,
                setup.spec.log_prior_of_step,
                self._power * (exposure[1::2] if len(exposure) > 1 else exposure),
            )
        self._proposals = self._propose(_FIRST_PROPOSALS)

    @property
    def estimate(self) -> Evidence:
        return mean_weight(self._proposals.log_weight)

    def run(self, chains: int, draws: int) -> Run:
        count = chains * draws
        while (size := self._proposals.log_weight.size) < _MOST_PROPOSALS * count:
            shortfall = _WANTED_WORTH * count / effective_size(self._proposals.log_weight) - 1
            if not shortfall > 0:
                break
            more = self._propose(int(np.clip(1.1 * shortfall * size, _FIRST_PROPOSALS / 4, 2 * count)))
            self._proposals = _Proposals(*map(np.concatenate, zip(self._proposals, more, strict=True)))
        chosen, stats = resampled(self._rng, self._proposals.log_weight, count)
        tau, rest, shape, rate, log_baseline, _ = (values[chosen] for values in self._proposals)
        if not recorded(self._setup.rows):  # draws that repeat a proposal can then still differ in their pieces
            log_baseline = self._log_gammas(shape, rate)
        found = interpreted(_parameters, self._setup, tau, np.hstack([log_baseline, rest]))
        window = self._setup.track.window[: self._setup.spec.tau.count]
        stats.update(tau_range=window, prior_level=np.asarray(self._setup.context.level.mean))
        return Run(in_chains(found, chains, draws), stats)

    def _locate(self) -> None:
        """Find the law from which tau is proposed, and the mode of the coefficients at a few of its values."""
        setup = self._setup
        self._nodes = np.zeros((1, 0))
        if setup.spec.tau.count:
            first, last = np.asarray(setup.track.window[0])
            self._edges = np.union1d(
                np.clip(setup.track.table.knots, first, last), np.linspace(first, last, _EVEN_CELLS + 1)
            )
            middles = (self._edges[1:] + self._edges[:-1]) / 2
            guess = interpreted(_guess, setup, middles)
            if recorded(setup.rows):
                guess = self._over_intervals(middles, guess)
            nodes = _NODES_ON_INTERVALS if recorded(setup.rows) else _NODES
            at_nodes = np.searchsorted(self._tempered(guess).cumsum(), (np.arange(nodes) + 0.5) / nodes)
            self._nodes = middles[at_nodes, None]

        size = posterior.owners(setup).size
        self._modes = np.zeros((len(self._nodes), size))
        self._roots = np.zeros((len(self._nodes), size, size))
        if size:
            self._modes, self._roots, log_integral = modes(self._under_loose_baseline, self._nodes, self._modes)
        if setup.spec.tau.count:  # the guess rests on a quadratic, whose error is known at the nodes
            self._chances = self._tempered(
                guess + np.interp(middles, self._nodes[:, 0], log_integral - guess[at_nodes])
            )

    def _over_intervals(self, tau: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The guess, which holds each failure to the end of its interval, joined by lines from one end to the next."""
        rows = self._setup.rows
        is_interval = (rows.weight * rows.event > 0) & (rows._ends[:, 1] > rows._ends[:, 0])
        ends = np.unique(np.concatenate([tau[:1], rows.time[is_interval], tau[-1:]]))
        at_ends = guess[np.minimum(np.searchsorted(tau, ends), tau.size - 1)]
        return np.maximum(guess, np.interp(tau, ends, at_ends))

    def _tempered(self, log_likelihood: np.ndarray) -> np.ndarray:
        """The chance of each cell of tau."""
        mass = np.exp(_POWERS[:, None] * (log_likelihood - log_likelihood.max())) * np.diff(self._edges)
        return _SHARES @ (mass / mass.sum(axis=1, keepdims=True))

    def _under_loose_baseline(self, tau: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The log posterior if each piece had an exponential prior of its own, about the overall rate."""
        context = self._setup.context
        _, scores, exposure, log_prior = self._totals(tau, tau, z)
        return scores + log_prior - np.log(np.exp(-context.level.mean) + exposure) @ (1 + context.events)

    def _propose_tau(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws of tau, the log of their prior over their proposal, and the node that is nearest to each."""
        if not self._setup.spec.tau.count:
            return np.zeros((count, 0)), np.zeros(count), np.zeros(count, int)
        cell = self._rng.choice(self._chances.size, count, p=self._chances)
        width = np.diff(self._edges)[cell]
        tau = (self._edges[cell] + width * self._rng.random(count))[:, None]
        return (
            tau,
            np.log(width / self._chances[cell] / np.ptp(self._edges)),
            np.abs(tau - self._nodes.T).argmin(axis=1),
        )

    def _log_gammas(self, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The logs of gamma draws, which do not underflow at a small shape."""
        log_draws = np.log(self._rng.gamma(shape + 1) / rate) - self._rng.exponential(size=shape.shape) / shape
        return np.maximum(log_draws, _LEAST_LOG_RATE)

    @np.errstate(all="ignore")
    def _propose(self, count: int) -> _Proposals:
        tau, log_weight, node = self._propose_tau(count)
        standard, log_standard = student(self._rng, count, self._modes.shape[1])
        z = self._modes[node] + np.einsum("dab,db->da", self._roots[node], standard)
        # On intervals the frame of z jumps at each end, so a draw keeps that of its node.
        frame = self._nodes[node] if recorded(self._setup.rows) else tau
        coef, scores, exposure, log_prior = self._totals(tau, frame, z)
        log_weight += log_prior - log_standard + np.linalg.slogdet(self._roots)[1][node]

        is_finite = np.isfinite(exposure).all(axis=1)
        exposure = np.where(is_finite[:, None], exposure, 1.0) * self._power
        baseline = self._baselines.propose(self._rng, exposure)
        rest = np.hstack([baseline.hyper, coef])
        log_weight += baseline.log_weight
        if recorded(self._setup.rows):
            log_baseline = self._log_gammas(baseline.shape, baseline.rate)
            log_weight += self._log_likelihood(tau, np.hstack([log_baseline, rest]))
            log_weight -= log_baseline @ self._setup.context.information - np.sum(np.exp(log_baseline) * exposure, 1)
        else:
            log_baseline = np.zeros((count, 0))
            log_weight += scores
        log_weight = np.where(is_finite & np.isfinite(log_weight), log_weight, -np.inf)
        return _Proposals(tau, rest, baseline.shape, baseline.rate, log_baseline, log_weight)


def _guess(setup: Setup, tau: Array) -> Array:
    """The rough log likelihood of each value of the one change point."""
    guess = sweeps.guess_of(setup)
    before = guess.totals(tau)
    after = guess.totals(jnp.array([jnp.inf])) - before
    return guess.log_evidence(before, "first") + guess.log_evidence(after, "last")


def _totals(tau: Array, frame: Array, z: Array, setup: Setup) -> tuple[Array, ...]:
    """The coefficients, the failures' scores, the pieces' exposure, and the log prior of z.

    The coordinates z are those that suit a change point at ``frame``.
    """
    coef, log_jacobian = sweeps.coef_frame(setup, frame, z)[1](z)
    rest = jnp.append(jnp.zeros(HYPER), coef)
    log_prior = posterior.rest_prior(setup).log_density(rest)[HYPER:].sum()
    scores, exposure = posterior.totals(setup, tau, posterior.unpack(setup, rest).coef)
    return coef, scores, exposure, log_prior + log_jacobian + sweeps.log_frame_volume(setup)


def _log_likelihood(tau: Array, theta: Array, setup: Setup) -> Array:
    return sweeps.target(setup).log_likelihood(tau, theta)


def _parameters(setup: Setup, tau: Array, theta: Array) -> Params:
    return jax.vmap(posterior.to_params, (None, 0, 0))(setup, tau, theta)
