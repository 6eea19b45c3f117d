"""`cycle`: alternate the user's forecast model with analyses."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Generic, Unpack

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import (
    Arguments,
    Needs,
    check_options,
    check_seed,
    takes_a_single_state,
)
from xr_wenkf.analysis.state import Clock
from xr_wenkf.calls import as_ensemble, prepare, present
from xr_wenkf.containers import Container, as_dataset, as_type_of
from xr_wenkf.cycling.carry import Carry
from xr_wenkf.cycling.carry_file import load_carry, write_carry
from xr_wenkf.cycling.step import CycleStep, read_time
from xr_wenkf.io.staging import Target, stage_outputs
from xr_wenkf.metadata.labels import read_labels, with_labels
from xr_wenkf.metadata.masking import mask_invalid
from xr_wenkf.observations.sets import ObservationSets


def cycle(
    ensemble: Container,
    model: Callable[[Container], Container],
    observations: Iterable[ObservationSets | None],
    *,
    carry: str | os.PathLike[str] | None = None,
    **options: Unpack[Arguments],
) -> "Cycles[Container]":
    """For each item of `observations`, advance the ensemble, assimilate and yield the analysis.

    With no options, the cycle maintains its spread by adaptive inflation and additive model error,
    and learns the errors, the radii and any biases from its innovations. Whatever the options, it
    warns if the filter diverges.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The members at the start.
    model : callable
        Takes the ensemble and returns it at the time of the next observations.
    observations : iterable
        One item for each cycle, in any form that `assimilate` takes. None skips the analysis.
    carry : path, optional
        A file for all that one analysis hands to the next, as the command's ``--carry``. The cycle
        goes on from it if it exists, and writes it after each analysis.
    **options
        Those of `assimilate`. One `seed` gives fresh noise in every cycle. An `inflation` takes
        the place of the default's inflation and model error.

    Returns
    -------
    iterator
        Of the analyses. A lazy one is persisted, so its graph does not grow. The iterator's
        attribute `history` is a Dataset of O-B, O-A, spread and fitted values in each cycle so far.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_wenkf as wk
    >>> flat = xr.DataArray(np.zeros(50), dims="x", name="q")
    >>> start = flat.wenkf.perturb(10, std=1, length_scale=4, seed=0)
    >>> cycles = wk.cycle(start, lambda q: q.roll(x=1), [flat + 1] * 5, error_std=0.1)
    >>> *_, last = cycles
    >>> round(float(last.mean()), 1)
    1.0
    >>> cycles.history.used.sel(variable="q").values.tolist()
    [50, 50, 50, 50, 50]
    """
    if isinstance(observations, xr.DataArray | xr.Dataset) and not observations.dims:
        raise ValueError("observations must hold one item for each cycle.")
    if isinstance(observations, xr.Dataset):
        raise ValueError("Pass one item for each cycle, as in (obs.sel(time=t) for t in obs.time).")
    if not isinstance(carry, str | os.PathLike | None):
        raise TypeError(f"carry must be the path of a file, such as 'carry.nc', not {carry!r}.")
    file = None if carry is None else Path(carry).expanduser().resolve()
    # Mask before the model runs, or else the files' valid range would mask its first forecast.
    ensemble = as_type_of(ensemble, mask_invalid(as_dataset(ensemble)))
    return Cycles(ensemble, model, observations, file, dict(options))


class Cycles(Iterator[Container], Generic[Container]):
    """The iterator that `cycle` returns, which also has the `history` of its analyses."""

    def __init__(
        self,
        ensemble: Container,
        model: Callable[[Container], Container],
        observations: Iterable[ObservationSets | None],
        file: Path | None,
        options: Keywords,
    ) -> None:
        self._options: Keywords = dict(options, seed=check_seed(options.get("seed")))
        self._is_single = takes_a_single_state(options)
        check_options(as_ensemble(ensemble, self._is_single).layout, **self._options)
        self._file = file
        self._is_resumed = file is not None
        self._warned: set[str] = set()
        self._file_version = _identify(file) if file else None
        self._carry = load_carry(file) if file else Carry()
        time = read_time(as_ensemble(ensemble, single=True))[0]
        # The ensemble is the carry's last analysis, or after a crash the one before that.
        clocks = self._carry.state.clock, self._carry.before.clock
        self._clock = next((clock for clock in clocks if clock.time == time), Clock(time))
        self._analyses: Iterator[Container] = self._run(ensemble, model, observations)

    @property
    def history(self) -> xr.Dataset:
        """O-B, O-A, spread, rows used and fitted values, by cycle and observed variable."""
        return self._carry.history

    def __next__(self) -> Container:
        return next(self._analyses)

    def _run(
        self,
        ensemble: Container,
        model: Callable[[Container], Container],
        observations: Iterable[ObservationSets | None],
    ) -> Iterator[Container]:
        history = ensemble.attrs.get("history", "")
        labels = read_labels(as_dataset(ensemble))
        for observed in observations:
            forecast = model(ensemble)
            if not isinstance(forecast, xr.Dataset | xr.DataArray):
                kind = type(forecast).__name__
                raise TypeError(f"The model must return the ensemble, not {kind}.")
            if labels and not read_labels(as_dataset(forecast)):  # a model may well drop attributes
                forecast = as_type_of(forecast, with_labels(as_dataset(forecast), labels))
            # The forecast is read twice, and the model must run once.
            ensemble = forecast.persist() if forecast.chunksizes else forecast
            if observed is None:
                time, _ = read_time(as_ensemble(ensemble, single=True))
                self._clock, _ = self._clock.advance(time)
            else:
                with progress.hide():  # the loop is the user's, and so is its progress
                    ensemble = self._analyse(ensemble.assign_attrs(history=history), observed)
            yield ensemble

    def _analyse(self, data: Container, observed: ObservationSets) -> Container:
        ensemble = as_ensemble(data, self._is_single)
        step = CycleStep(self._carry, ensemble, self._file, self._is_resumed)
        step.follow(self._clock)
        forecast, placements, options = prepare(data, observed, self._options, step.window)
        needs = Needs(departures=True, computes_at_once=True)
        result = analyse(forecast, placements, options, step.state, needs).persist()
        analysis = present(data, result, self._warned)
        stored = as_dataset(analysis) if self._file else None
        self._carry = step.conclude(result, options, placements, stored)
        self._clock = step.clock
        self._is_resumed = False
        if self._file:
            self._save_carry(self._file)
        step.announce(self._carry, options)
        return analysis

    def _save_carry(self, file: Path) -> None:
        """Write the carry, unless another run has done so since we last read or wrote it.

        No lock is held between the analyses, since an iterator may be abandoned at any of them.
        """
        with stage_outputs([Target(file)], [], overwrite=True) as (draft,):
            if _identify(file) != self._file_version:
                raise RuntimeError(
                    f"Another run has changed the carry file {file}, and this analysis would erase "
                    "its cycle. Give each run its own file."
                )
            write_carry(self._carry, draft)
        self._file_version = _identify(file)


def _identify(file: Path) -> tuple[int, int] | None:
    """The inode and time of a file, which change if it is replaced but not if it is linked to."""
    return (file.stat().st_ino, file.stat().st_mtime_ns) if file.exists() else None
