"""A population's death rates, and the hazard that they give a person as time passes.

The calendar year turns on the person's birthday, so everyone of one year of birth follows one diagonal of the table.
Past the table's last age or year, its last rates go on.

Axes: ``sex``, ``year``, ``age`` in whole years from 0, and ``cohort``, the year of birth.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

COHORT_AVERAGE = -1.0  # in place of an age: the units of the data together
_LONGEST_LIFE = 128  # years, up to which the cohort's average is worked out
_STEPS_IN_A_YEAR = 4


class LifeTable(NamedTuple):
    """Death rates for each year of life. It holds tuples, so that it can be among the labels of data."""

    rates: tuple[Any, ...]  # (sex, year, age)
    first_year: float
    sexes: tuple[str, ...]  # none, if the table does not tell them apart
    years_per_unit: float  # of the data's time
    usual_sex: float = 0.0  # the means of the data, for a new row that gives only an age
    usual_year: float = 0.0
    cohort_risk: tuple[float, ...] = ()  # -log of the data's mean survival, every quarter of a year

    def for_cohort(self, population: np.ndarray, weight: np.ndarray) -> "LifeTable":
        """The table with what it needs of the units, whose age, sex and year are the columns of ``population``."""
        _, usual_sex, usual_year = np.average(population, axis=0, weights=weight)
        quarters = np.round(population * _STEPS_IN_A_YEAR) / _STEPS_IN_A_YEAR
        people, index = np.unique(np.where([True, False, False], quarters, population), axis=0, return_inverse=True)
        share = np.bincount(index.ravel(), weight) / weight.sum()
        age, sex, year = people.T
        cohort_risk = []
        for years in np.arange(_LONGEST_LIFE * _STEPS_IN_A_YEAR + 1) / _STEPS_IN_A_YEAR:
            risk = _of_person(self, age, sex, year, years + 0 * age, np)[1]
            cohort_risk.append(float(risk.min() - np.log(share @ np.exp(risk.min() - risk))))
        return self._replace(usual_sex=float(usual_sex), usual_year=float(usual_year), cohort_risk=tuple(cohort_risk))

    def curves(self, age: Array, sex: Array, year: Array, t: Array) -> tuple[Array, Array]:
        """The hazard and the cumulative hazard, at the time ``t`` after a person had this age in this year."""
        age, sex, year, years = jnp.broadcast_arrays(age, sex, year, t * self.years_per_unit)
        rate, risk = _of_person(self, jnp.maximum(age, 0.0), sex, year, years, jnp)
        cohort_rate, cohort_risk = _of_cohort(self, years)
        is_average = age == COHORT_AVERAGE
        return jnp.where(is_average, cohort_rate, rate) * self.years_per_unit, jnp.where(is_average, cohort_risk, risk)


@lru_cache(maxsize=4)
def _diagonals(rates: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """With axes (sex, cohort, age): the rate, and the sum of the rates before. Cohort 0 is the earliest."""
    table = np.array(rates)
    _, years, ages = table.shape
    cohorts = np.arange(1 - ages, years) if years > 1 else np.zeros(1, int)
    along = table[:, np.clip(cohorts[:, None] + np.arange(ages), 0, years - 1), np.arange(ages)]
    return along, np.cumsum(along, axis=2) - along


def _of_person(table: LifeTable, age: Any, sex: Any, year: Any, years: Any, xp: Any) -> tuple[Any, Any]:
    """The yearly rate so many ``years`` on, and its integral. A sex between 0 and 1 is a mix of the two."""
    rates, before = (xp.asarray(np.array(values)) for values in _diagonals(table.rates))
    sexes, cohorts, ages = rates.shape
    cohort = xp.clip(xp.floor(year - age - table.first_year) + ages - 1, 0, cohorts - 1).astype(int)

    def at_age(exact_age: Any) -> tuple[Any, Any]:
        whole = xp.clip(xp.floor(exact_age), 0, ages - 1).astype(int)
        rate, earlier = (
            (1 - sex) * values[0, cohort, whole] + sex * values[sexes - 1, cohort, whole] for values in (rates, before)
        )
        return rate, earlier + rate * (exact_age - whole)

    rate, by_then = at_age(age + years)
    return rate, by_then - at_age(age)[1]


def _of_cohort(table: LifeTable, years: Array) -> tuple[Array, Array]:
    """The same for the mean survival of the data's units."""
    risk = jnp.asarray(np.array(table.cohort_risk))
    step = jnp.clip(jnp.floor(years * _STEPS_IN_A_YEAR), 0, risk.size - 2).astype(int)
    rate = (risk[step + 1] - risk[step]) * _STEPS_IN_A_YEAR
    return rate, risk[step] + rate * (years - step / _STEPS_IN_A_YEAR)
