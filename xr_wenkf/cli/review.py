"""Compare forecast and analysis for the command: a printed summary, a table and an HTML page."""

import re
from collections.abc import Hashable, Sequence
from functools import cached_property
from pathlib import Path

import xarray as xr

from xr_wenkf.analysis.align import choose_reference
from xr_wenkf.analysis.report import Report
from xr_wenkf.calibration.findings import verdict_columns
from xr_wenkf.diagnostics.displacements import tabulate_displacements
from xr_wenkf.diagnostics.innovations import label_columns
from xr_wenkf.diagnostics.matches import describe_matches
from xr_wenkf.diagnostics.page import calibration_rows, fit_rows, render_page
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.observations.placement import Placement

Table = list[list[str]]


def format_table(rows: Table) -> str:
    """Rows of text in aligned columns, for a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join(map("  ".join, lines))


class Review:
    """Presents the O-B and O-A statistics of a finished analysis."""

    def __init__(
        self,
        placements: list[Placement],
        report: Report,
        verified: Table,
        cycles: xr.Dataset | None,
    ) -> None:
        self._cycles = cycles  # the history over the cycles so far, if there is a carry file
        self._placements = placements
        self._report = report
        self._verified = verified
        before, after = report.tabulate_departures()
        if report.verdicts:
            before = before | verdict_columns(report.verdicts, before["error_std"])
        self._before = label_columns(placements, before)
        self._after = label_columns(placements, after, positions=False)

    @cached_property
    def _displacements(self) -> xr.Dataset | None:
        """The displacements, if alignment was asked for."""
        if not self._report.alignments or not (reference := choose_reference(self._placements)):
            return None
        return tabulate_displacements(self._report.alignments[0], reference)

    def summary(self) -> str:
        """Misfit and spread before and after, for each observed variable, and what was fitted."""
        tables = calibration_rows(self._report), fit_rows(self._before, self._after)
        return "\n".join(format_table(rows) for rows in tables if rows)

    def write_page(
        self, path: Path, forecast: Ensemble, written: xr.Dataset, variables: Sequence[Hashable]
    ) -> None:
        """Write the HTML report, with one plane of each variable read from the written files."""
        text = render_page(
            forecast=forecast.dataset,
            analysis=written,
            before=self._before,
            after=self._after,
            variables=variables,
            history=str(written.attrs.get("history", "")),
            matched=describe_matches(self._placements, self._before),
            report=self._report,
            verified=self._verified,
            cycles=self._cycles,
            moves=self._displacements,
        )
        path.write_text(text, encoding="utf-8")

    def write_table(self, path: Path, suffix: str) -> None:
        """O-B and O-A for each observation: as CSV if `suffix` says so, else as NetCDF.

        NetCDF also gets any displacements, in a group.
        """
        before, after = self._before, self._after.reset_coords(drop=True)
        table = before[["value", "error_std", "status"]].assign(
            o_minus_b=before.innovation.assign_attrs(long_name="observed less forecast"),
            o_minus_a=after.innovation.assign_attrs(long_name="observed less analysis"),
            forecast_spread=before.spread,
            analysis_spread=after.spread,
        )
        if self._report.verdicts:
            table = table.assign(
                {name: before[name] for name in ("final_error_std", "verdict", "bias")}
            )
        if suffix.lower() == ".csv":
            frame = table.to_dataframe()[[*table.coords, *table.data_vars]]
            frame.map(_as_text).rename(columns=_as_text).to_csv(path, index=False)
        else:
            table.to_netcdf(path, engine="netcdf4")
            if self._displacements is not None:
                self._displacements.to_netcdf(path, "a", engine="netcdf4", group="displacements")


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a station's name as a formula."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell
