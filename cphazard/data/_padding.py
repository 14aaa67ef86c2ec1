"""Size classes: data sets of similar size get one shape, and so share one compilation."""

import math


def size_class(size: int, smallest: int = 128, steps_from: int = 512) -> int:
    """Round up: to a power of two up to ``steps_from``, then in four steps for each doubling."""
    if size <= steps_from:
        return max(smallest, 1 << max(size - 1, 0).bit_length())
    step = 1 << (int(math.log2(size)) - 2)
    return -(-size // step) * step
