import io
import itertools
import sys
import threading
import types

import dask
import pytest
from dask.callbacks import Callback

from tests.ensembles import scattered, volume
from xr_wenkf import progress
from xr_wenkf.cli.main import main
from xr_wenkf.execution import reading


class Stream(io.StringIO):
    """Standard error, on which a test can wait for some words."""

    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Condition()

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def shows(self, words):
        with self.written:
            return self.written.wait_for(lambda: words in self.getvalue(), 30)


@pytest.mark.parametrize("place", ["log", "terminal", "notebook"])
def test_a_log_gets_lines_and_the_others_a_bar(place, monkeypatch, with_progress):
    monkeypatch.setattr(sys, "stderr", stream := Stream(place == "terminal"))
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=None, config={})
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    with progress.show(at_once=True):
        progress.stage("solving", 4)
        progress.advance(1)
        assert stream.shows("solving, after" if place == "log" else "solving  25%|")
    lines = [line.split(",")[0] for line in stream.getvalue().splitlines()]
    assert (lines == ["xr-wenkf: solving", "xr-wenkf: 100% done"]) == (place == "log")
    assert ("\r" in stream.getvalue()) == (place != "log")


def test_a_numpy_analysis_counts_each_stage_to_its_end(monkeypatch, with_progress):
    stages, make = [], progress.Stage
    monkeypatch.setattr(progress, "Stage", lambda *a: stages.append(make(*a)) or stages[-1])
    ensemble = volume()
    ensemble.wenkf.assimilate(scattered(ensemble, "t", 40), error_std=1)
    names = list(dict.fromkeys(stage.name for stage in stages))
    assert names == ["predicting", "calibrating", "choosing the method", "solving", "updating"]
    counted = [stage.done / stage.total for stage in stages if stage.total]
    assert counted == pytest.approx([1, 1])


def test_the_command_goes_through_its_stages_in_order(sample, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "KEPT_BYTES", 0)
    names = []

    def following(stage):
        return Callback(pretask=lambda *_: names.append((now := stage()) and now.name))

    monkeypatch.setattr(progress, "follow", following)
    words = [sample / "forecast/*.nc", "--obs", sample / "stations.csv", "-o", f"{tmp_path}/"]
    with dask.config.set(scheduler="synchronous"):
        assert main(["assimilate", *map(str, words)]) == 0
    expected = ["predicting", "choosing the method", "solving and writing"]
    assert [name for name, _ in itertools.groupby(names) if name] == expected


def test_the_switch_turns_it_off(capsys):
    with progress.show(at_once=True):
        progress.stage("solving")
    assert not capsys.readouterr().err
