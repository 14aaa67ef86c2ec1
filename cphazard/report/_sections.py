"""The contrasts, figures and forecasts that were asked for, worked out once for all the outputs of a fit."""

import pickle

from ._answers import Questions, Section
from ._words import Words
from .text._contrast import contrast_sections
from .text._figures import figure_sections
from .text._forecast import forecast_sections
from .text._sensitivity import sensitivity_sections

_MAKERS = (sensitivity_sections, contrast_sections, figure_sections, forecast_sections)


def sections(words: Words, asked: Questions) -> list[Section]:
    key = (_fingerprint(asked), words.reword)
    kept = words.fit.cache.get("sections", (None, []))
    if kept[0] != key:
        kept = words.fit.cache["sections"] = key, [section for make in _MAKERS for section in make(words, asked)]
    return kept[1]


def _fingerprint(asked: Questions) -> object:
    """Equal only for equal questions, also if the caller has since changed an array in them."""
    try:
        return pickle.dumps(asked)
    except (pickle.PicklingError, TypeError, AttributeError):
        return object()
