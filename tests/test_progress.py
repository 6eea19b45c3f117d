import io
import sys

import pytest

import xr_wenkf as wk
from tests import rings
from tests.ensembles import scattered, volume
from xr_wenkf import progress
from xr_wenkf.cli.main import main


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def at_once(monkeypatch, with_progress):
    monkeypatch.setattr(progress, "DELAY", 0)


def list_stages(log):
    lines = (line.removeprefix("xr-wenkf: ") for line in log.splitlines())
    return [line.split(",")[0] for line in lines if ", after " in line]


def test_a_log_gets_a_line_for_each_stage(at_once, capsys):
    ensemble = volume()
    ensemble.wenkf.assimilate(scattered(ensemble, "t", 40), error_std=1)
    log = capsys.readouterr().err
    stages = ["predicting", "calibrating", "choosing the method", "solving", "updating"]
    assert list_stages(log) == stages
    assert "\r" not in log


def test_a_terminal_gets_bars_that_count_to_their_end(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    shares = []

    def note_share(display, close=progress._Display.close):
        if display.bar is not None and display.bar.total:
            shares.append(display.bar.n / display.bar.total)
        close(display)

    monkeypatch.setattr(progress._Display, "close", note_share)
    ensemble = volume()
    ensemble.wenkf.assimilate(scattered(ensemble, "t", 40), error_std=1)
    assert "xr-wenkf: solving   0%|" in terminal.getvalue()
    assert not list_stages(terminal.getvalue())
    assert shares == pytest.approx([1, 1])


@pytest.mark.parametrize("more", [[], pytest.param(["--workers", "1"], marks=pytest.mark.slow)])
def test_a_lazy_run_shows_the_bar_of_dask(sample, tmp_path, at_once, monkeypatch, shrink, more):
    shrink(kept_bytes=0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    words = [sample / "forecast/*.nc", "--obs", sample / "stations.csv", "-o", f"{tmp_path}/"]
    assert main(["assimilate", *map(str, words), *more]) == 0
    assert "100% Completed" in terminal.getvalue()


def test_a_cycle_prints_no_line_for_an_analysis(at_once, capsys):
    start = rings.start()
    data = [start.u.mean("member")] * 2
    assert len(list(wk.cycle(start, rings.model, data, error_std=1))) == 2
    assert not list_stages(capsys.readouterr().err)


def test_a_short_analysis_shows_nothing(with_progress, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 1e9)
    with progress.show():
        progress.stage("solving")
    assert not capsys.readouterr().err


def test_the_switch_turns_it_off(capsys):
    with progress.show(at_once=True):
        progress.stage("solving")
    assert not capsys.readouterr().err
