"""What became of an observation."""

from enum import IntEnum


class Status(IntEnum):
    """Where several reasons apply, the first in this order is given."""

    used = 0
    missing = 1
    invalid_error = 2
    outside = 3
    outside_window = 4
    masked = 5
    duplicate = 6
    outlier = 7
