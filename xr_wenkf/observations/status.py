"""What became of an observation."""


class Status:
    """Where several reasons apply, the first in this order is given.

    These are plain integers, because NumPy compares an array with an enum slowly.
    """

    used, missing, invalid_error, outside, outside_window, masked, duplicate, outlier = range(8)


STATUS_NAMES = tuple(name for name in vars(Status) if not name.startswith("_"))
