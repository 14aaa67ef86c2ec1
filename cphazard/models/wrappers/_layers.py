"""What is laid over a family's hazard, and which columns of a row's ``x`` each layer reads."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from ...data._errors import InputError
from ...data._labels import ARM, EFFECT, POPULATION, STRATUM, STRESS, Labels
from ...data._life_table import LifeTable
from ...data._pytree import record, static
from .._model import Model, parts
from .._parts import Baseline, Params, Setup
from .._priors import Prior
from .._regression import is_named

Chosen: TypeAlias = bool | tuple[str | int, ...]  # all covariates, none, or some by their names or places
Places: TypeAlias = tuple[int, ...]

REGRESSION = "Regression"
ACCELERATED = "Accelerated"
STRATIFIED = "Stratified"
FRAILTY = "Frailty"
CURE = "Cure"
BACKGROUND = "Background"


class Layout(NamedTuple):
    """The columns of ``x`` by what they do. The effects come first, so an effect's place is also its coefficient's."""

    width: int
    risks: Places = ()  # effects that multiply the hazard
    speeds: Places = ()  # effects that speed the clock
    kept: Places = ()  # effects that the family treats itself
    cures: Places = ()  # effects that also shift the cured share
    stresses: Places = ()  # the speeds that are measured from use conditions
    arm: Places = ()
    strata: Places = ()
    population: Places = ()
    life_table: LifeTable | None = None

    @property
    def effects(self) -> int:
        return len(self.risks) + len(self.speeds) + len(self.kept)

    @property
    def coefficients(self) -> int:
        """The length of the wrappers' own ``coef``."""
        return len(self.risks) + len(self.speeds)


@record
class Layers:
    """A family with all its wrappers. A setting counts only if its wrapper is ``present``."""

    base: Model
    coef_prior: Prior | None = None
    frailty_prior: Prior | None = None
    cure_prior: Prior | None = None
    present: tuple[str, ...] = static(default=())  # innermost first
    speeding: Chosen = static(default=False)
    cure_by: Chosen = static(default=False)
    shared_tau: bool = static(default=False)
    curves: str = static(default="typical")  # whose frailty they have
    hidden: tuple[str, ...] = static(default=())  # wrappers that are fitted, but left out of the curves
    layout: Layout | None = static(default=None)  # once the data are known

    def widened(self, width: float) -> "Layers":
        return replace(self, base=self.base._widened(width))

    def has(self, wrapper: str) -> bool:
        return wrapper in self.present

    @property
    def baseline(self) -> Baseline:
        offered = parts(self.base).baseline
        assert offered is not None
        return offered

    def target(self, family: Setup) -> Any:
        """The family's posterior on the rows of its setup."""
        assert self.baseline.target is not None
        return self.baseline.target(family)

    @property
    def columns(self) -> Layout:
        """The layout, of layers that have met their data."""
        assert self.layout is not None
        return self.layout

    @property
    def as_fitted(self) -> "Layers":
        """The layers with the whole curves of a cluster whose frailty is 1, on which the likelihood builds."""
        return replace(self, curves="typical", hidden=())

    def shows(self, wrapper: str) -> bool:
        return self.has(wrapper) and wrapper not in self.hidden

    @property
    def strata(self) -> int:
        return len(self.columns.strata) + 1

    @property
    def has_own_taus(self) -> bool:
        """Whether each stratum has change points of its own."""
        return self.has(STRATIFIED) and not self.shared_tau and "tau" in self.base._likelihood().ranks

    @property
    def effects_prior(self) -> Prior | None:
        """The prior of each coefficient: a wrapper's, or else the family's."""
        return self.baseline.coef_prior if self.coef_prior is None else self.coef_prior


def layout_for(layers: Layers, labels: Labels) -> Layout:
    """The layout on rows with these labels."""
    names = labels.effects
    stresses = labels.places(STRESS)
    speeds = _places("covariates", layers.speeding, names) if layers.has(ACCELERATED) else ()
    speeds = tuple(sorted({*speeds, *stresses}))
    others = tuple(place for place in labels.places(EFFECT, STRESS) if place not in speeds)
    is_kept = layers.baseline.keeps_covariates
    return Layout(
        width=len(labels.covariates),
        risks=() if is_kept else others,
        speeds=speeds,
        kept=others if is_kept else (),
        cures=_places("by", layers.cure_by, names) if layers.has(CURE) else (),
        stresses=stresses,
        arm=labels.places(ARM),
        strata=labels.places(STRATUM),
        population=labels.places(*POPULATION),
        life_table=labels.life_table if layers.has(BACKGROUND) else None,
    )


def layout_at(layers: Layers, params: Params, x: Any) -> Layout:
    """The layout for a curve. Without data, ``x`` holds the effects, then any arm, then the strata's indicators."""
    if layers.layout is not None:
        return layers.layout
    if layers.has(BACKGROUND):
        raise InputError("The life table is part of the data. Take these curves from a fit, or from its `model`.")
    base = layers.base._likelihood()
    further = [ARM] * base.by_arm
    if layers.has(STRATIFIED):
        further += [STRATUM] * (len(params[next(name for name in base.ranks if name != "tau")]) - 1)
    if x is not None:
        effects = max(x.shape[-1] - len(further), 0) if x.ndim else 0
    else:
        effects = params["coef"].shape[-1] if "coef" in params and params["coef"].ndim else int("coef" in params)
    roles = (*[EFFECT] * effects, *further)
    return layout_for(layers, Labels(covariates=tuple(f"x{place}" for place in range(len(roles))), roles=roles))


def _places(argument: str, chosen: Chosen, names: tuple[str, ...]) -> Places:
    """The places of the chosen covariates."""
    if isinstance(chosen, bool):
        return tuple(range(len(names))) if chosen else ()
    places = set()
    for wanted in chosen:
        found = [place for place, name in enumerate(names) if wanted == place or is_named((str(wanted),), name)]
        if not found:
            known = f"Give some of: {', '.join(names)}." if names else "Give the data covariates."
            raise InputError(f"`{argument}` names {wanted!r}, which is not among the covariates. {known}")
        places.update(found)
    return tuple(sorted(places))
