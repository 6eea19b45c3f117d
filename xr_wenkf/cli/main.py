"""Read the command line, and turn the outcome into an exit code."""

import argparse
import io
import signal
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from xr_wenkf.aliases import Keywords
from xr_wenkf.cli.settings import (
    ANALYSIS,
    GRID,
    LABEL,
    RUN,
    SET,
    Key,
    Settings,
    parse_bias,
    parse_flag,
    read_config,
)
from xr_wenkf.spelling import suggest
from xr_wenkf.version import __version__
from xr_wenkf.warning import Told

FAILED, BAD_INPUT = 1, 2
_OF_ONE_FILE = "group", "product"
_SHORT_FLAGS = {"output": "-o", "quiet": "-q"}
_BAD_INPUT = (
    ValueError,
    TypeError,
    ImportError,
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


class _ForTheLastSet(argparse.Action):
    """Collects a flag's words by the number of the --obs before it, or under -1 if none is."""

    def __call__(
        self, parser: object, namespace: argparse.Namespace, word: object, flag: object = None
    ) -> None:
        words = vars(namespace)[self.dest] = getattr(namespace, self.dest) or {}
        words.setdefault(len(namespace.obs or ()) - 1, []).append(word)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _add_flags(parser: argparse.ArgumentParser, title: str, keys: Mapping[str, Key]) -> None:
    group = parser.add_argument_group(title)
    for name, key in keys.items():
        flags = [_SHORT_FLAGS[name], _flag(name)] if name in _SHORT_FLAGS else [_flag(name)]
        options: Keywords = {"type": key.parse, "metavar": key.metavar or "NAME"}
        if name == "bias":
            options |= {"action": _ForTheLastSet, "nargs": "?", "const": "true"}
        elif name in _OF_ONE_FILE:
            options |= {"action": _ForTheLastSet}
        elif key.types in ((bool,), (bool, dict)) and not key.many:
            options = {"action": "store_true" if name in RUN else argparse.BooleanOptionalAction}
        elif key.many:
            options |= {"action": "extend", "nargs": "+" if name == "variables" else 1}
        group.add_argument(*flags, default=None, help=key.help, **options)


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xr-wenkf", description="The wavelet ensemble Kalman filter.")
    parser.add_argument("--version", action="version", version=f"xr-wenkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    files_help = "one file with all members, or the files or the folder of each"
    inspect_help = "print what is understood of an ensemble, or of observations"
    inspect = commands.add_parser("inspect", help=inspect_help, allow_abbrev=False)
    inspect.add_argument("files", nargs="+", metavar="FILES", help=files_help)
    obs_help = "NetCDF, CSV or a known product; a pattern in quotes; may be repeated"
    inspect.add_argument("--obs", action="append", metavar="FILE", help=obs_help)
    draft_help = "print only a model description to edit: the one that fits, or a first version"
    inspect.add_argument("--draft", action="store_true", help=draft_help)
    _add_flags(inspect, "observations", SET)
    _add_flags(inspect, "labels", LABEL | GRID)
    assimilate = commands.add_parser(
        "assimilate",
        help="update an ensemble with observations",
        usage="%(prog)s FILES... --obs FILE -o OUTPUT [options]",
        epilog="Exit codes: 0 done, 1 failed while running, 2 bad input, 128 + N on signal N.",
        allow_abbrev=False,
    )
    assimilate.add_argument("files", nargs="*", metavar="FILES", help=files_help)
    assimilate.add_argument("--obs", action="append", metavar="FILE", help=obs_help)
    config_help = "settings, which flags override"
    assimilate.add_argument("--config", type=Path, metavar="FILE.toml", help=config_help)
    groups = {"run": RUN, "analysis": ANALYSIS, "observations": SET, "labels": LABEL | GRID}
    for title, keys in groups.items():
        _add_flags(assimilate, title, keys)
    return parser


def _read_settings(arguments: Sequence[str] | None) -> Settings:
    parsed, unknown = _build_parser().parse_known_args(arguments)
    keys = ANALYSIS | SET | RUN | LABEL | GRID
    if flags := [word.split("=")[0] for word in unknown if word.startswith("-")]:
        valid_flags = ["--obs", "--config", "--draft", *map(_flag, keys)]
        raise ValueError(f"Unknown option {flags[0]}. {suggest(flags[0], valid_flags)}")
    given = vars(parsed)
    settings = read_config(given["config"]) if given.get("config") else {}
    # Correcting the bias of every set would leave no anchor observations, and a group or a product
    # belongs to one file. So these flags apply to the --obs before them.
    biases = {
        number: {"bias": parse_bias(words)} for number, words in (given.pop("bias") or {}).items()
    }
    readings: dict[int, Settings] = {}
    for name in _OF_ONE_FILE:
        for number, words in (given.pop(name) or {}).items():
            readings.setdefault(number, {})[name] = words[-1]
    from_flags = {
        name: parse_flag(name, key, given[name])
        for name, key in keys.items()
        if given.get(name) is not None
    }
    sets = [{"file": file} for file in given.get("obs") or ()] or settings.get("observations", [])
    for by_set in (biases, readings):
        sets = [
            obs_set | by_set.get(number, by_set.get(-1, {})) for number, obs_set in enumerate(sets)
        ]
    defaults = {name: value for name, value in settings.items() if name in SET}
    overrides = {name: value for name, value in from_flags.items() if name in SET}
    labels = {name: value for name, value in from_flags.items() if name in LABEL}
    return {
        **settings,
        **from_flags,
        **readings.get(-1, {}),
        "command": parsed.command,
        "config": given.get("config"),
        "draft": given.get("draft", False),
        "files": parsed.files + unknown or settings.get("files"),
        "label": settings.get("label", {}) | labels,
        "observations": [defaults | obs_set | overrides for obs_set in sets],
    }


def _print_problem(kind: str, message: object) -> None:
    print(f"xr-wenkf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _print_warning(told: Told, message: Warning | str, *_: object, **__: object) -> None:
    if told.is_new(str(message)):
        _print_problem("warning", message)


def _stop(number: int, _: object) -> NoReturn:
    sys.exit(128 + number)


def run() -> NoReturn:
    """The program `xr-wenkf`."""
    sys.exit(main())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. An error is printed as one line on stderr."""
    # The terminal's encoding may lack some characters of a model's names.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A batch system ends a job with SIGTERM; leaving by an exception removes partial files.
    previous = signal.signal(signal.SIGTERM, _stop) if in_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = partial(_print_warning, Told())
            settings = _read_settings(arguments)
            from xr_wenkf.cli.assimilating import assimilate
            from xr_wenkf.cli.inspecting import inspect

            {"assimilate": assimilate, "inspect": inspect}[settings["command"]](settings)
    except KeyboardInterrupt:
        _print_problem("error", "interrupted")
        return 128 + signal.SIGINT
    except Exception as problem:
        expected = isinstance(problem, (*_BAD_INPUT, OSError, RuntimeError))
        _print_problem("error", problem if expected else repr(problem))
        return BAD_INPUT if isinstance(problem, _BAD_INPUT) else FAILED
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0
