"""Steps on the rows of units in the field: coarse dates, dead on arrival, reporting lag, warranty, other clocks."""
