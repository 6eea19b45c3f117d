"""The wavelet ensemble Kalman filter for xarray. Importing it registers ``.wenkf``."""

import importlib
from typing import TYPE_CHECKING

from xr_wenkf import accessor  # noqa: F401
from xr_wenkf.version import __version__ as __version__

if TYPE_CHECKING:
    from xr_wenkf.covariance.hybrid import Hybrid
    from xr_wenkf.covariance.sample import Sample
    from xr_wenkf.covariance.spectral import Spectral
    from xr_wenkf.cycling.cycle import cycle
    from xr_wenkf.cycling.iterate import iterate
    from xr_wenkf.io.members.opening import open_ensemble
    from xr_wenkf.io.observations.opening import open_observations
    from xr_wenkf.letkf.method import Local
    from xr_wenkf.observations.sets import Observations

__all__ = [
    "Hybrid",
    "Local",
    "Observations",
    "Sample",
    "Spectral",
    "cycle",
    "iterate",
    "open_ensemble",
    "open_observations",
]

# Numba and SciPy load with the first of these that is used, which keeps the import quick.
_MODULES = {
    "Hybrid": "covariance.hybrid",
    "Local": "letkf.method",
    "Observations": "observations.sets",
    "Sample": "covariance.sample",
    "Spectral": "covariance.spectral",
    "cycle": "cycling.cycle",
    "iterate": "cycling.iterate",
    "open_ensemble": "io.members.opening",
    "open_observations": "io.observations.opening",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
