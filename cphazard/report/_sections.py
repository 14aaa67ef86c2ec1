"""The contrasts and forecasts that were asked for, worked out once for all the outputs of a fit."""

from ._answers import Questions, Section
from ._contrast import contrast_sections
from ._forecast import forecast_sections
from ._words import Words


def sections(words: Words, asked: Questions) -> list[Section]:
    key, kept = (repr(asked), words.reword), words.fit.cache.get("sections", (None, []))
    if kept[0] != key or "..." in key[0]:  # a long array is not shown whole
        kept = words.fit.cache["sections"] = key, [*contrast_sections(words, asked), *forecast_sections(words, asked)]
    return kept[1]
