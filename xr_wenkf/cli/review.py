"""The forecast beside the analysis as it was written: a summary, a table and a page."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.diagnostics.innovations import table_of
from xr_wenkf.diagnostics.page import fit_rows, page
from xr_wenkf.diagnostics.understanding import understood
from xr_wenkf.grids.detection import Geometry, member_dimension
from xr_wenkf.observations.placement import Placement, moved_to


class Review:
    """Reading the analysis back shows what the model will get, and computes nothing twice."""

    def __init__(
        self,
        forecast: xr.Dataset,
        written: xr.Dataset,
        variables: Sequence[Hashable],
        placements: list[Placement],
    ) -> None:
        self._forecast, self._variables = forecast, variables
        self._placements = placements
        self._history = str(written.attrs.get("history", ""))
        member = member_dimension(forecast)
        if (own := member_dimension(written)) not in (member, None):
            written = written.rename({own: member})
        analysed = {
            name: forecast[name].copy(
                data=written[name].variable.set_dims(forecast[name].sizes).data
            )
            for name in variables
        }
        self._analysis = forecast.assign(analysed)
        self._before = table_of(placements).compute()
        self._after = table_of(
            moved_to(placements, Geometry(self._analysis, gridless=True))
        ).compute()

    def summary(self) -> str:
        """Misfit and spread before and after, for each observed variable."""
        rows = fit_rows(self._before, self._after)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        return "\n".join(map("  ".join, lines))

    def write_page(self, path: Path, influence: Mapping[str, float]) -> None:
        """The HTML report."""
        tables = self._before, self._after
        matched = understood(self._placements, self._before)
        text = page(
            self._forecast,
            self._analysis,
            *tables,
            self._variables,
            self._history,
            matched,
            influence,
        )
        path.write_text(text, encoding="utf-8")

    def write_table(self, path: Path, suffix: str) -> None:
        """O-B and O-A for each observation: as CSV if `suffix` says so, else as NetCDF."""
        before, after = self._before, self._after.reset_coords(drop=True)
        table = before[["value", "error_std", "status"]].assign(
            o_minus_b=before.innovation.assign_attrs(long_name="observed less forecast"),
            o_minus_a=after.innovation.assign_attrs(long_name="observed less analysis"),
            forecast_spread=before.spread,
            analysis_spread=after.spread,
        )
        if suffix.lower() == ".csv":
            frame = table.to_dataframe()[[*table.coords, *table.data_vars]]
            frame.map(_as_text).rename(columns=_as_text).to_csv(path, index=False)
        else:
            table.to_netcdf(path, engine="netcdf4")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a station's name as a formula."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell
