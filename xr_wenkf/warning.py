"""Warnings that point to the user's own line, however deep in the package they arise."""

import inspect
import traceback
import warnings


def warn(message: str) -> None:
    """Give a UserWarning, attributed to the code that called into this package."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    package_depths = [depth for depth, name in enumerate(modules) if name.startswith("xr_wenkf.")]
    warnings.warn(message, stacklevel=package_depths[-1] + 2)
