"""The parts that a wrapped model offers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._catalogue import name_of
from ...data._errors import InputError
from ...data._lifetimes import Lifetimes
from .._model import Model, parts, sized
from .._parts import Method, Params, Parts, Stats
from ..changepoint import _importance as importance
from ..changepoint._block import continuous
from ..changepoint._change_points import Setup
from ..changepoint._target import density
from . import _alternating as alternating, _posterior as posterior, _summed as summed
from ._chain import chain
from ._curves import likelihood
from ._layers import CURE, FRAILTY, STRATIFIED, Layers
from ._pilot import family_rows
from ._summary import summary

_NOT_SUMMABLE = "a wrapper changes how tau enters the likelihood. Move it with tau_step, or use sample"


def parts_of(layers: Layers, rebuild: Callable[[Layers], Model], arguments: Callable[[], dict[str, Any]]) -> Parts:
    """The model's parts. ``rebuild`` makes a model of the same class from other layers."""
    family = parts(layers.base)
    curves = likelihood(layers)
    is_counted = layers.baseline.tally is not None
    whole_density = density(posterior.target)._replace(single=False, ranks=_ranks_for_density(layers, curves.ranks))
    without_change = family.without_change
    with_changes = None if layers.has_own_taus else family.with_changes
    offered = Parts(
        likelihood=curves,
        arguments=arguments,
        prepare=partial(posterior.prepare, layers),
        methods=partial(_methods, layers),
        summary=summary(layers),
        density=whole_density._replace(log_normaliser=None) if is_counted else whole_density,
        continuous=None if is_counted else continuous(posterior.prepare, posterior.target, curves),
        prior_draw=posterior.prior_draw,
        target=posterior.target,
        not_summable=_NOT_SUMMABLE,
        fixed=posterior.fixed,
        without_change=without_change and (lambda: rebuild(replace(layers, base=without_change()))),
        with_changes=with_changes and (lambda count: rebuild(replace(layers, base=with_changes(count)))),
        completed=_completion(layers),
        copies_of_tau=layers.strata if layers.has_own_taus and layers.layout else 1,
        unconstrained=family.unconstrained,
        data_type=Lifetimes if layers.has(CURE) else family.data_type,
        covariates=True,
        about_covariates=family.about_covariates,
        draw_size=lambda rows: layers.strata * family.draw_size(rows) + len(rows._labels.clusters),
        check=partial(_check, layers),
        sized=lambda rows, at: rebuild(replace(layers, base=sized(layers.base, family_rows(layers, rows), at))),
    )
    if layers.baseline.target is not None:
        return offered
    return offered._replace(density=None, continuous=None, target=None, prior_draw=alternating.prior_draw)


def _completion(layers: Layers) -> Any:
    """What adds to a draw the parameters that the target sums out, if there are any."""
    sums_out = layers.has(FRAILTY) or layers.base._likelihood().dispersion is not None
    return posterior.completed if sums_out else None


def _ranks_for_density(layers: Layers, ranks: dict[str, int]) -> dict[str, int] | None:
    """The family's density may take more parameters than its curves do."""
    of_family = parts(layers.base).density
    return None if of_family is None or of_family.ranks is None else {**of_family.ranks, **ranks}


def _methods(layers: Layers, rows: Lifetimes) -> dict[str, Method]:
    """The methods for these rows, best first."""
    no_maximum = Method("a wrapped model has only Bayesian methods")
    if layers.baseline.target is None:
        if (unsuited := alternating.refusal(layers, rows)) is not None:
            raise InputError(f"The {name_of(layers.base)} model cannot take {unsuited}. Use StepHazard('auto').")
        flags = alternating.flags(layers)
        sampler = Method(chain=alternating.chain, flags=flags, costly_draw=rows.cluster is not None)
        return {"hmc-gibbs" if sampler.is_hamiltonian else "gibbs": sampler, "mle": no_maximum}
    if "importance" in parts(layers.base).methods(rows):
        return {
            "importance": importance.method(posterior.target, _completion(layers)),
            "mle": no_maximum,
        }
    sampler = Method(
        chain=chain,
        flags=("diverging",),
        costly_draw=rows.cluster is not None,
        tally=None if layers.baseline.tally is None else _tally,
    )
    return {"importance": summed.method(layers, rows), "hmc-gibbs": sampler, "mle": no_maximum}


def _tally(setup: Setup, draws: Params) -> Stats:
    layers = setup.spec
    family = setup.context.family
    tallied = layers.baseline.tally(family.setups if layers.has(STRATIFIED) else family, draws)
    return {f"strata_{name}": value for name, value in tallied.items()} if layers.has_own_taus else tallied


def _check(layers: Layers, rows: Lifetimes) -> None:
    if (check := parts(layers.base).check) is not None:
        check(family_rows(layers, rows))
    if layers.baseline.target is None:
        alternating.check(layers, rows)
    if layers.has(STRATIFIED):
        later = rows.covariates[:, list(layers.columns.strata)]
        stratum = (later @ np.arange(1, layers.strata)).astype(int)
        at_risk = rows.weight * (rows.time > (0 if rows.entry is None else rows.entry))
        if (empty := np.flatnonzero(np.bincount(stratum, at_risk, layers.strata) <= 0)).size:
            raise InputError(f"The stratum {rows._labels.strata[empty[0]]!r} has no time at risk. Leave its rows out.")
