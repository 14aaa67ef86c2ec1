"""The list of models, for the package, stored fits and the command alike. Nothing here imports JAX."""

from typing import NamedTuple


class Entry(NamedTuple):
    name: str  # in output, and after --model
    family: str  # its folder in models/
    on_command: bool = True
    module: str = "_model"


MODELS = {
    "StepHazard": Entry("step", "piecewise"),
    "WeibullHazard": Entry("weibull", "piecewise"),
    "ChangePointHazard": Entry("general", "general", on_command=False),
    "CustomHazard": Entry("custom", "general", on_command=False),
    "ParametricHazard": Entry("parametric", "general", on_command=False),
    "TwoArm": Entry("two-arm", "two_arm"),
    "ChangingEffect": Entry("effect", "effect"),
    "EventRate": Entry("events", "piecewise"),
    "Bathtub": Entry("bathtub", "bathtub"),
    "ShapeHazard": Entry("shape", "bathtub", module="_shape_model"),
    "Isotonic": Entry("isotonic", "isotonic"),
    "SmoothHazard": Entry("smooth", "smooth"),
    "Average": Entry("average", "average", on_command=False),
}
WRAPPERS = ("Regression", "Accelerated", "Stratified", "Frailty", "Cure", "Background", "Competing")


def name_of(model: object) -> str:
    """The name of a model's family, whatever it is wrapped in."""
    model = getattr(getattr(model, "_spec", None), "base", model)
    return next((MODELS[kind.__name__].name for kind in type(model).__mro__ if kind.__name__ in MODELS), "competing")
