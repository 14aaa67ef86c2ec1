"""The same models in JAGS, run through its command line where it is installed."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .measure import least_ess

# The likelihood h^event exp(-H) enters through a Poisson observation of 0 with a large offset.
_LIFETIMES = """model {{
  for (i in 1:n) {{
    late[i] <- 1 - step(tau - t[i])
    zero[i] ~ dpois(1000 - event[i] * (log(rate[2 - late[i]]) + {log_factor}) + {cumulative})
  }}
  for (j in 1:2) {{ free[j] ~ dgamma(a, b) }}
  rate <- sort(free)
  tau ~ dunif(low, high)
  {priors}
}}"""
_STEPS = "(rate[2] * min(t[i], tau) + rate[1] * max(t[i] - tau, 0))"
STEP = _LIFETIMES.format(log_factor="0", cumulative=_STEPS, priors="")
WEIBULL = _LIFETIMES.format(
    log_factor="log(shape) + (shape - 1) * log(t[i])",
    cumulative="rate[2] * min(t[i], tau)^shape + rate[1] * max(t[i]^shape - tau^shape, 0)",
    priors="shape ~ dgamma(2, 2)",
)
REGRESSION = _LIFETIMES.format(
    log_factor="score[i]",
    cumulative=f"exp(score[i]) * {_STEPS}",
    priors="score <- x %*% coef\n  for (k in 1:p) { coef[k] ~ dnorm(0, 1) }",
)
# The events are Poisson, so that JAGS draws each frailty from its conjugate posterior. The zeros supply the rest.
FRAILTY = """model {
  for (i in 1:n) {
    mass[i] <- rate[1] * min(t[i], tau) + rate[2] * max(t[i] - tau, 0)
    event[i] ~ dpois(frailty[cluster[i]] * exp(coef * x[i]) * mass[i])
    zero[i] ~ dpois(1000 - event[i] * log(rate[2 - step(tau - t[i])] / mass[i]))
  }
  for (k in 1:clusters) { frailty[k] ~ dgamma(1 / frailty_sd^2, 1 / frailty_sd^2) }
  for (j in 1:2) { rate[j] ~ dgamma(a, b) }
  tau ~ dunif(low, high)
  coef ~ dnorm(0, 1)
  frailty_sd ~ dexp(2)
}"""
EVENTS = """model {
  for (i in 1:n) { gap[i] ~ dexp(rate[1 + step(i - k - 0.5)]) }
  for (j in 1:2) { rate[j] ~ dgamma(a, b) }
  k ~ dcat(places)
}"""
INTERVALS = """model {
  for (i in 1:n) {
    first[i] <- exp(-rate[1] * min(lower[i], tau) - rate[2] * max(lower[i] - tau, 0))
    last[i] <- exp(-rate[1] * min(upper[i], tau) - rate[2] * max(upper[i] - tau, 0))
    one[i] ~ dbern(first[i] - event[i] * last[i])
  }
  for (j in 1:2) { rate[j] ~ dgamma(1, 10) }
  tau ~ dunif(0, 36)
}"""
EFFECT = """model {
  before[1] <- 0
  for (k in 2:K) { before[k] <- before[k - 1] + rate[k - 1] * (start[k] - start[k - 1]) }
  at <- sum(step(tau - start))
  reached <- before[at] + rate[at] * (tau - start[at])
  for (i in 1:n) {
    mass[i] <- before[piece[i]] + rate[piece[i]] * (t[i] - start[piece[i]])
    risk[i] <- exp(coef[1] * arm[i]) * min(mass[i], reached) + exp(coef[2] * arm[i]) * max(mass[i] - reached, 0)
    zero[i] ~ dpois(1000 - event[i] * (log(rate[piece[i]]) + coef[1 + step(t[i] - tau)] * arm[i]) + risk[i])
  }
  for (k in 1:K) { rate[k] ~ dgamma(shape, shape * exp(-level - trend * age[k])) }
  for (j in 1:2) { coef[j] ~ dnorm(0, 0.25) }
  level ~ dnorm(overall, 1 / 2.25)
  trend ~ dnorm(0, 1)
  shape ~ dlnorm(2.5, 1 / 2.25)
  tau ~ dunif(0, high)
}"""


class Result(NamedTuple):
    per_second: float  # the smallest effective draws per second of sampling
    start: float  # seconds to start, compile and warm up


def lifetime_data(data: Any, prior: tuple[float, float], window: tuple[float, float]) -> dict[str, Any]:
    n = data.time.size
    return {
        "n": n,
        "t": data.time,
        "event": data.event,
        "zero": np.zeros(n),
        "a": prior[0],
        "b": prior[1],
        "low": window[0],
        "high": window[1],
    }


def _dump(values: dict[str, Any]) -> str:
    def text(value: np.ndarray) -> str:
        listed = f"c({', '.join(map(repr, value.ravel('F').tolist()))})"
        return f"structure({listed}, .Dim = c{value.shape})" if value.ndim == 2 else listed

    return "".join(f'"{name}" <- {text(np.asarray(value, float))}\n' for name, value in values.items())


def run(
    model: str, data: dict[str, Any], start: dict[str, Any], monitors: list[str], draws: int, warmup: int
) -> Result | None:
    """None without JAGS. The time of sampling is that of a whole run less that of one with a single draw."""
    if shutil.which("jags") is None:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds = []
        seeded = _dump(start) + '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n'
        for file, text in (("model.bug", model), ("data.R", _dump(data)), ("start.R", seeded)):
            (folder / file).write_text(text)
        for count in (1, draws):
            lines = [
                'model in "model.bug"',
                'data in "data.R"',
                "compile",
                'parameters in "start.R"',
                "initialize",
                f"adapt {warmup}",
            ]
            (folder / "run.cmd").write_text(
                "\n".join([*lines, *(f"monitor {m}" for m in monitors), f"update {count}", "coda *", "exit\n"])
            )
            started = time.perf_counter()
            subprocess.run(["jags", "run.cmd"], cwd=folder, check=True, capture_output=True)
            seconds.append(time.perf_counter() - started)
        values = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(-1, draws).T
    return Result(least_ess({"all": values[None]}) / (seconds[1] - seconds[0]), seconds[0])
