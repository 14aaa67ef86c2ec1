"""Units of time that dates and timedeltas can be turned into."""

SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "quarters": 365.25 / 4 * 86400.0,
    "years": 365.25 * 86400.0,
}
_SHORT = {
    "seconds": ("s", "sec"),
    "minutes": ("min",),
    "hours": ("h", "hr"),
    "days": ("d",),
    "weeks": ("wk",),
    "months": ("mo", "mon", "mth"),
    "quarters": ("qtr",),
    "years": ("y", "yr"),
    "cycles": (),
}


def per(unit: str | None) -> str:
    """The words that follow a rate, as "per day"."""
    return f"per {unit.removesuffix('s') if unit else 'unit of time'}"


def unit_named(word: str) -> str | None:
    """``hours`` for "Hour", "hrs" and "h"; None for a word that is no unit."""
    word = word.strip().casefold()
    forms = {word, word.removesuffix("s")}
    return next((unit for unit, short in _SHORT.items() if forms & {unit[:-1], *short}), None)
