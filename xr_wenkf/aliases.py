"""The types that public arguments take."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

Names: TypeAlias = Hashable | Iterable[Hashable]
Error: TypeAlias = float | str | xr.DataArray | ArrayLike
ErrorStd: TypeAlias = Error | Mapping[Hashable, Error] | Mapping[str, Error] | None
Limits: TypeAlias = Sequence[float | None]
Bounds: TypeAlias = Limits | Mapping[Hashable, Limits] | Mapping[str, Limits] | None
Transforms: TypeAlias = str | Mapping[Hashable, str] | Mapping[str, str] | None
Quality: TypeAlias = bool | Mapping[str, Sequence[float | str]]
Duration: TypeAlias = str | timedelta | np.timedelta64
PerAxis: TypeAlias = float | Sequence[float] | Mapping[Hashable, float] | Mapping[str, float]
Length: TypeAlias = float | str
Lengths: TypeAlias = Length | Sequence[Length] | Mapping[Hashable, Length] | Mapping[str, Length]
Spread: TypeAlias = float | xr.DataArray | Mapping[str, float | xr.DataArray]
Keywords: TypeAlias = dict[str, Any]  # the keyword arguments of a call
Seed: TypeAlias = int | np.random.Generator | None
