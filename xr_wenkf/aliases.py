"""Named unions for the types of the public arguments."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

Names: TypeAlias = Hashable | Iterable[Hashable]
Error: TypeAlias = float | str | xr.DataArray | ArrayLike
ErrorStd: TypeAlias = Error | Mapping[Hashable, Error] | Mapping[str, Error] | None
BoundPair: TypeAlias = Sequence[float | str | xr.DataArray | None]
Bounds: TypeAlias = BoundPair | Mapping[Hashable, BoundPair] | Mapping[str, BoundPair] | None
Transforms: TypeAlias = str | Mapping[Hashable, str] | Mapping[str, str] | None
Quality: TypeAlias = bool | Mapping[str, Sequence[float | str]]
Duration: TypeAlias = str | timedelta | np.timedelta64
PerAxis: TypeAlias = float | Sequence[float] | Mapping[Hashable, float] | Mapping[str, float]
Length: TypeAlias = float | str
Lengths: TypeAlias = Length | Sequence[Length] | Mapping[Hashable, Length] | Mapping[str, Length]
Std: TypeAlias = float | xr.DataArray
Spread: TypeAlias = Std | Mapping[Hashable, Std] | Mapping[str, Std]
Seed: TypeAlias = int | np.random.Generator | None
Position: TypeAlias = Mapping[Hashable, Any]  # one value for each coordinate
# From the ensemble, as the type that the user gave, to a derived field or to H(x).
Operator: TypeAlias = Callable[[Any], xr.DataArray]
Attrs: TypeAlias = Mapping[Any, Any]  # the attributes or the encoding of a variable
Keywords: TypeAlias = dict[str, Any]  # keyword arguments, or a JSON or TOML table
