"""The settings of a run. One table of keys serves both the flags and the TOML file."""

import ast
import itertools
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from xr_wenkf.io.text import read_text
from xr_wenkf.spelling import suggest

VERSION = 1
Settings = dict[str, Any]  # the flags and the TOML file together, by key


class Key(NamedTuple):
    """A setting: the TOML types that it takes, and how its flag is read."""

    types: tuple[type, ...]
    help: str
    metavar: str | None = None
    parse: Callable[[str], object] = str
    many: bool = False


def number_or_text(text: str) -> float | str:
    """Parse a flag's value as a number if it is one, and else keep it as text."""
    try:
        return float(text)
    except ValueError:
        return text


_NUMBER, _NAMES = (int, float), (str, list)
ANALYSIS = {
    "method": Key(
        (str,),
        "auto, letkf, wavelet, sine, cosine, fourier, sample, oi, or as in 'Sample(radius=8)'",
    ),
    "update": Key((str,), "stochastic, square_root or denkf"),
    "inflation": Key((*_NUMBER, str), "a factor, adaptive, rtps:A or rtpp:A", "X", number_or_text),
    "variables": Key(_NAMES, "the variables to update (default: all)", "NAME", many=True),
    "bounds": Key(
        (dict,), "limits on a variable, as in q=0: or sm=0:porosity", "NAME=LOW:HIGH", many=True
    ),
    "independent_dims": Key(_NAMES, "dimensions that are separate problems", "DIM", many=True),
    "vertical_radius": Key(_NUMBER, "the reach of the vertical taper", "LEVELS", float),
    "transforms": Key((dict,), "log, logit or rank, as in rain=log", "NAME=KIND", many=True),
    "archive": Key(
        _NAMES, "past states, which add to the covariance; a pattern in quotes", "FILE", many=True
    ),
    "calibrate": Key(
        (bool, dict),
        "whether errors, spread and a static covariance are fitted (default: for auto)",
    ),
    "laws": Key(
        (bool,), "whether the laws of the members and of the model are kept (default: yes)"
    ),
    "align": Key((bool,), "whether misplaced storms and fronts are moved first (default: no)"),
    "seed": Key((int,), "fixes the noise (default: drawn and recorded)", "N", int),
}
READING = {
    "encoding": Key((str,), "the encoding of a CSV file"),
    "decimal": Key((str,), "the decimal mark of a CSV file", "MARK"),
    "dayfirst": Key((bool,), "whether 01/02/2024 is in February"),
    "group": Key((str,), "the group that holds the observations of the --obs before it", "NAME"),
    "product": Key(
        (str,), "a description of the --obs before it: FILE.toml, a name, or none", "NAME"
    ),
}
SET = {
    "error_std": Key((*_NUMBER, str, dict), "a number, a column, or NAME=X", "X", many=True),
    "variable": Key(
        (str, dict), "the model variable observed: NAME, or COLUMN=NAME", "NAME", many=True
    ),
    "predicted": Key(
        (str,), "the variable, or columns NAME_1 ..., with each member's equivalents", "NAME"
    ),
    "superobs": Key((bool,), "whether the rows in each grid cell are averaged"),
    "error_covariance": Key(
        (str,), "the variable of the file that holds a full covariance", "NAME"
    ),
    "perturbations": Key((str,), "the variable of the file that holds each member's error", "NAME"),
    "perturbation_covariance": Key((str,), "sample or spectral", "KIND"),
    "window": Key((str,), "the width of the time window, as in 6h", "WIDTH"),
    "match_time": Key((bool,), "whether observation times must match the ensemble's"),
    "outlier_threshold": Key(_NUMBER, "reject innovations beyond this many deviations", "X", float),
    "quality": Key(
        (bool, dict),
        "the accepted values of a flag, as in qc=0,1 or qc=any; or off",
        "RULE",
        many=True,
    ),
    "bias": Key(
        (bool, *_NAMES), "fit an offset to the --obs before it, and terms for columns", "COLUMN"
    ),
    "allow_mismatch": Key((bool,), "whether a set is used that is too far off to be the model's"),
    **READING,
}
LABEL = {
    "member": Key(_NAMES, "the ensemble dimension", "DIM", many=True),
    "x": Key(_NAMES, "the x dimension or coordinate", "NAME", many=True),
    "y": Key(_NAMES, "the y dimension or coordinate", "NAME", many=True),
    "z": Key(_NAMES, "a third dimension to transform, or a height field", "NAME", many=True),
    "periodic": Key(_NAMES, "dimensions whose ends meet", "DIM", many=True),
    "mask": Key((*_NAMES, dict), "a mask variable, or FIELD=MASK", "NAME", many=True),
}
GRID = {
    "grid": Key((str,), "a file with coordinates, masks or terrain", "FILE"),
    "model": Key((str,), "a shipped description such as wrf, your own FILE.toml, or none", "NAME"),
}
RUN = {
    "output": Key(
        (str,), "FILE.nc, STORE.zarr, or DIRECTORY/ for one restart file a member", "PATH"
    ),
    "increments": Key(
        (str,),
        "write analysis less forecast: DIRECTORY/ in the members' layout, or FILE.nc",
        "PATH",
    ),
    "recentre": Key((str,), "a state to which the analysis mean is moved", "FILE"),
    "overwrite": Key((bool,), "replace existing outputs, once all new ones are written"),
    "diagnostics": Key((str,), "write O-B and O-A for each observation, as .nc or .csv", "FILE"),
    "report": Key((str,), "write a page with maps, spectra and counts", "FILE.html"),
    "carry": Key(
        (str,), "what one cycle hands to the next: read if it exists, and written", "FILE"
    ),
    "verify": Key((bool,), "print scores at withheld sites; without -o, do only that"),
    "folds": Key((int,), "into how many parts --verify deals the sites (default: 5)", "N", int),
    "dry_run": Key((bool,), "print the layout, counts and memory, and write nothing"),
    "quiet": Key((bool,), "print only warnings and errors"),
    "scheduler": Key((str,), "the address of a dask scheduler", "ADDRESS"),
    "workers": Key((int,), "start a local cluster of this many processes", "N", int),
}
_FILE = Key((str,), "")
_TOP = {
    "version": Key((int,), ""),
    "files": Key(_NAMES, ""),
    "observations": Key((str, list, dict), ""),
    "label": Key((dict,), ""),
    **ANALYSIS,
    **SET,
    **GRID,
    **RUN,
}


def parse_flag(name: str, key: Key, value: Any) -> object:
    """Convert a flag's words to the value that the same key would have in the TOML file."""
    if not key.many:
        return value
    if name == "archive":
        return value
    if name == "quality":
        return _parse_quality(value)
    words = [word for argument in value for word in argument.split(",") if word]
    if words and all("=" in word for word in words):
        pairs = dict(word.rsplit("=", 1) for word in words)
        if name == "bounds":
            return {
                variable: [number_or_text(limit) if limit else None for limit in text.split(":")]
                for variable, text in pairs.items()
            }
        if name == "error_std":
            return {variable: number_or_text(text) for variable, text in pairs.items()}
        return pairs
    if list in key.types:
        return words
    if len(words) != 1 or key.types == (dict,):
        raise ValueError(f"--{name.replace('_', '-')} takes {key.help}, not {' '.join(value)!r}.")
    return number_or_text(words[0]) if name == "error_std" else words[0]


def parse_bias(arguments: list[str]) -> bool | list[str]:
    """Convert the words after --bias to the value that the key would have in the TOML file."""
    columns = [
        word for argument in arguments for word in argument.split(",") if word and word != "true"
    ]
    if columns == ["false"]:
        return False
    return columns or True


def _parse_quality(rules: list[str]) -> bool | dict[str, list[str]]:
    if [rule.lower() for rule in rules] in (["off"], ["false"], ["on"], ["true"]):
        return rules[0].lower() in ("on", "true")
    if not all("=" in rule for rule in rules):
        raise ValueError(f"--quality takes FLAG=VALUE,VALUE or off, not {' '.join(rules)!r}.")
    pairs = (rule.rsplit("=", 1) for rule in rules)
    return {flag: re.split("[,:]", codes) for flag, codes in pairs}


def read_config(path: Path) -> Settings:
    """The settings in a TOML file. Its paths are relative to its own directory."""
    text = read_text(path)
    try:
        settings = _check_keys(tomllib.loads(text), _TOP)
        if settings.pop("version", VERSION) != VERSION:
            raise ValueError(f"this release reads only version = {VERSION}.")
        settings["label"] = _check_keys(settings.get("label", {}), LABEL)
        listed = _as_list(settings.get("observations"))
        sets = [obs_set if isinstance(obs_set, dict) else {"file": obs_set} for obs_set in listed]
        settings["observations"] = [
            _check_keys(obs_set, {"file": _FILE, **SET}) for obs_set in sets
        ]
        if not all("file" in obs_set for obs_set in settings["observations"]):
            raise ValueError("each [[observations]] needs a file.")
    except tomllib.TOMLDecodeError as problem:
        raise ValueError(f"{path} is not valid TOML: {problem}.") from None
    except ValueError as problem:
        raise ValueError(f"{path}: {problem}") from None

    def located(name: object) -> str:
        resolved = str(path.parent / Path(str(name)).expanduser())
        return f"{resolved}/" if str(name).endswith("/") else resolved

    for obs_set in settings["observations"]:
        obs_set["file"] = located(obs_set["file"])
    path_keys = "output", "diagnostics", "report", "carry", "grid", "increments", "recentre"
    for table, key in itertools.product(
        (settings, *settings["observations"]), ("model", "product")
    ):
        if re.search(r"[./\\]", table.get(key, "")):  # a path, and not a name
            table[key] = located(table[key])
    paths = {name: located(settings[name]) for name in path_keys if name in settings}
    list_keys = [name for name in ("files", "archive") if name in settings]
    lists = {name: list(map(located, _as_list(settings[name]))) for name in list_keys}
    return {"files": []} | settings | paths | lists


def _as_list(value: object) -> list[object]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _check_keys(table: Settings, keys: Mapping[str, Key]) -> Settings:
    checked = {}
    for spelled, value in table.items():
        name = spelled.strip().lower().replace("-", "_")
        if name not in keys:
            hint = "It belongs above the first [table]." if name in _TOP else suggest(name, keys)
            raise ValueError(f"unknown key {spelled!r}. {hint}")
        if name in checked:
            raise ValueError(f"the key {name!r} is given twice.")
        if type(value) not in keys[name].types:
            wanted = " or ".join(kind.__name__ for kind in keys[name].types)
            raise ValueError(f"{spelled} = {value!r} must be {wanted}.")
        checked[name] = value
    return checked


def parse_method(text: str) -> object:
    """Parse a method's name, or a call such as "Sample(radius=8)", without executing it."""
    from xr_wenkf.covariance.hybrid import Hybrid
    from xr_wenkf.covariance.sample import Sample
    from xr_wenkf.covariance.spectral import Spectral
    from xr_wenkf.letkf.method import Local

    classes = {kind.__name__: kind for kind in (Hybrid, Local, Sample, Spectral)}

    def built(node: ast.expr) -> Any:
        if isinstance(node, ast.List):
            return [built(element) for element in node.elts]
        if (
            isinstance(node, ast.Call)
            and isinstance(node.func, ast.Name)
            and node.func.id in classes
        ):
            options = {str(keyword.arg): built(keyword.value) for keyword in node.keywords}
            return classes[node.func.id](*map(built, node.args), **options)
        if isinstance(node, ast.Call | ast.Name):
            raise SyntaxError("expected Local, Spectral, Sample, Hybrid or a literal")
        return ast.literal_eval(node)

    if "(" not in text:
        return text.strip().lower()
    try:
        return built(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError) as problem:
        raise ValueError(f"Cannot read the method {text!r}: {problem}.") from None
