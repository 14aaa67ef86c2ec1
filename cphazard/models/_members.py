"""A likelihood that is made of several others, whose parameters have prefixed names such as ``"relapse.rate"``."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from ..kernels._axes import aligned
from ._likelihood import with_background
from ._parts import Curve, Likelihood, Params

Joined: TypeAlias = Callable[[Params, list[Array]], Array]  # one curve, from the members' values


def prefixed(prefix: object, params: Params) -> Params:
    """A member's parameters under the names that they have in the whole."""
    return {f"{prefix}.{name}": values for name, values in params.items()}


def member_params(params: Params, prefix: object) -> Params:
    """The parameters of one member, under their plain names."""
    start = f"{prefix}."
    return {name.removeprefix(start): values for name, values in params.items() if name.startswith(start)}


def of_members(members: Mapping[str, Likelihood], join: Joined) -> Likelihood:
    """The likelihood whose curves are the members', joined. They all read the same ``x``, and have one background."""

    def own(params: Params, prefix: str) -> Params:
        return {"tau": jnp.zeros(0), **member_params(params, prefix)}

    def joined(pick: Callable[[Likelihood], Curve]) -> Curve:
        def curve(params: Params, t: Array, x: object) -> Array:
            values = [pick(member)(own(params, prefix), t, x) for prefix, member in members.items()]
            return join(params, list(jnp.broadcast_arrays(*aligned(*values))))

        return curve

    def breaks_at(params: Params, x: object) -> Array:
        return jnp.concatenate([member.breaks_for(own(params, prefix), x) for prefix, member in members.items()])

    def names(field: str) -> tuple[str, ...]:
        return tuple(f"{prefix}.{name}" for prefix, member in members.items() for name in getattr(member, field))

    first = next(iter(members.values()))
    whole = Likelihood(
        ranks={
            name: rank for prefix, member in members.items() for name, rank in prefixed(prefix, member.ranks).items()
        },
        hazard=joined(lambda member: member.hazard),
        cumulative=joined(lambda member: member.cumulative),
        check=lambda params, x: None,
        optional=names("optional") + ("dispersion",) * (first.dispersion is not None),
        by_arm=first.by_arm,
        dispersion=first.dispersion,
        breaks=lambda params: breaks_at(params, None),
        breaks_at=breaks_at if any(member.breaks_at for member in members.values()) else None,
    )
    if first.background is not None:
        excess = of_members({prefix: member.excess or member for prefix, member in members.items()}, join)
        whole = with_background(excess, first.background)
    if any(member.of_units is not None for member in members.values()):
        return whole._replace(of_units=of_members({name: one.of_units or one for name, one in members.items()}, join))
    return whole
