"""NumPyro's own distributions, transforms and constraints, taken apart into arguments and built again."""

import inspect
import warnings
from typing import Any

import jax
import numpy as np

_ATTRIBUTES = {"base_distribution": "base_dist"}  # where NumPyro keeps an argument under another name
_RANGES = ("support", "domain")  # format 1 left these arguments out
_BOUNDS = ("lower_bound", "upper_bound")


def arguments_of(value: Any, version: int) -> dict[str, Any] | None:
    """The arguments that build the object again; None for anything but NumPyro's own classes."""
    kind = type(value)
    if not kind.__module__.startswith("numpyro.distributions") or _class(kind.__name__) is not kind:
        return None
    skipped = ("self", "validate_args", "args", "kwargs", *(_RANGES if version == 1 else ()))
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in skipped]
    if not all(hasattr(value, _ATTRIBUTES.get(name, name)) for name in names):
        return None
    return {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in names}


def rebuilt(name: str, arguments: dict[str, Any], version: int) -> Any:
    """The object; None if it cannot be built, or if format 1 may have lost a part of it."""
    try:
        built = _class(name)(**arguments)
    except Exception:  # NumPyro refuses arguments through many kinds of exception
        return None
    return None if version == 1 and _may_lack_range(built) else built


def alike(first: Any, second: Any) -> bool:
    """Whether two distributions have the same support, and the same density on a wide grid and on draws."""
    grid = np.geomspace(1e-9, 1e9, 37)
    try:
        points = np.concatenate([grid, -grid, np.ravel(first.sample(jax.random.key(0), (64,)))])
    except (NotImplementedError, AssertionError):
        points = np.append(grid, -grid)
    points = points.reshape(-1, *[1] * len(first.batch_shape + first.event_shape))
    inside = np.asarray(first.support(points))
    if _range(first.support) != _range(second.support) or not np.array_equal(inside, second.support(points)):
        return False
    points = points[inside.reshape(len(points), -1).all(axis=1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of points outside one component of a mixture
        return np.allclose(first.log_prob(points), second.log_prob(points), rtol=1e-5, atol=1e-5, equal_nan=True)


def _range(constraint: Any) -> tuple[float, float]:
    low, high = (getattr(constraint, name, default) for name, default in zip(_BOUNDS, (-np.inf, np.inf), strict=True))
    return float(np.min(low)), float(np.max(high))


def _may_lack_range(built: Any) -> bool:
    """Whether a ``support`` or a ``domain`` could have been given that differs from what the other arguments imply."""
    if isinstance(parts := getattr(built, "component_distributions", None), list):
        ranges = {_range(part.support) for part in parts}
        return len(ranges) > 1 or min(ranges)[0] < 0
    if steps := getattr(built, "transforms", None):
        before = steps[-2].codomain if len(steps) > 1 else built.base_dist.support
        takes_domain = "domain" in inspect.signature(type(steps[-1]).__init__).parameters
        return takes_domain and _range(before) != (-np.inf, np.inf)
    return False


def _class(name: str) -> Any:
    from numpyro import distributions
    from numpyro.distributions import constraints, transforms

    allowed = (distributions.Distribution, transforms.Transform, constraints.Constraint)
    found = (getattr(module, name, None) for module in (distributions, transforms, constraints))
    return next((kind for kind in found if isinstance(kind, type) and issubclass(kind, allowed)), None)
