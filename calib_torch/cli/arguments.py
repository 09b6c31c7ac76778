"""From the user's command line and YAML file to the arguments that Hydra takes."""

import re
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import InputError, check_choice, unknown
from ..io.text import decode, existing_file
from .paths import anchor_paths
from .schema import GROUPS, Config

__all__ = ["config_folder", "prepare", "quoted"]

_DEFAULTS = asdict(Config())
_KEYS = [f"{k}.{sub}" for k, v in _DEFAULTS.items() if isinstance(v, dict) for sub in v] + [
    *_DEFAULTS,
    "experiment",
]
# Hydra's flags that take the next word as their value.
_VALUED_FLAGS = (
    "-c",
    "--cfg",
    "-p",
    "--package",
    "-cp",
    "--config-path",
    "-cn",
    "--config-name",
    "-cd",
    "--config-dir",
    "-i",
    "--info",
)


def config_folder() -> Path:
    """conf/, which is inside an installed package and beside one in a checkout."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def quoted(text: object) -> str:
    """Text as one value in Hydra's override grammar."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * bool(m[2]), str(text)) + "'"


def prepare(arguments: list[str]) -> tuple[list[str], dict[str, str], dict[str, Any]]:
    """The flags, the overrides by key, and the settings of the user's file, which is registered."""
    flags, overrides, files = [], {}, []
    for before, word in zip(["", *arguments], arguments, strict=False):
        if word.startswith("-") or (before in _VALUED_FLAGS and "=" not in word):
            flags.append(word)
        elif word.lower().endswith((".yaml", ".yml")) and ("=" not in word or Path(word).is_file()):
            files.append(word)
        elif "=" in word or word.startswith("~"):
            key = word.partition("=")[0].lstrip("+~")
            _check_key(key)
            overrides[key] = _parseable(word)
        else:
            raise InputError(
                f"The argument {word!r} is not key=value or a YAML file. Leave no space around "
                "'=', or see calib-torch --help."
            )
    if len(files) > 1:
        raise InputError(f"Give one YAML file, not {files}.")
    settings = _read(existing_file(files[0])) if files else {}
    chosen = dict(_take_groups(settings, overrides))
    own_config = any(flag.startswith(("-cn", "--config-name")) for flag in flags)
    own_data = any(key in overrides for key in ("problem.data", "problem.sources"))
    if (own_data or "problem" in settings) and "problem" not in overrides and not own_config:
        chosen.setdefault("problem", "problem=custom")
    if settings:
        ConfigStore.instance().store(group="file", name="given", node=settings, package="_global_")
        chosen["file"] = "file=given"
    return flags, chosen | overrides, settings


def _check_key(key: str) -> None:
    head = ".".join(key.split(".")[:2])
    if not key.startswith("hydra") and head not in _KEYS:
        near = [known for known in _KEYS if known.endswith(f".{key}")]
        section = [known for known in _KEYS if known.startswith(key.split(".")[0] + ".")]
        if near:
            raise InputError(f"Unknown key {key!r}. Did you mean {' or '.join(map(repr, near))}?")
        raise unknown("key", key, section or _KEYS, listed=bool(section))


def _parseable(word: str) -> str:
    """The override, with quotes added if Hydra's grammar needs them for a name or a path."""
    key, _, value = word.partition("=")
    items = [item.strip() for item in value[1:-1].split(",")]
    attempts = [word]
    if key.startswith("read.") and value in (",", ";"):
        attempts = []
    if value.startswith("[") and value.endswith("]") and not re.search(r"['\"]", value):
        attempts.append(f"{key}=[{','.join(map(quoted, items))}]")
    elif not value.startswith(("{", "[")):
        attempts.append(f"{key}={quoted(value)}")
    for attempt in attempts:
        try:
            OverridesParser.create().parse_overrides([attempt])
            return attempt
        except HydraException:
            continue
    raise InputError(
        f"The value in {word!r} cannot be parsed. Check its brackets, or put it in a YAML file."
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        settings: Any = OmegaConf.to_container(OmegaConf.create(decode(path).replace("\xa0", " ")))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold keys and values, such as 'seed: 1'.")
    for entry in settings.pop("defaults", None) or []:
        for group, option in entry.items() if isinstance(entry, dict) else ():
            name = group.removeprefix("override ").lstrip("/")
            settings[name] = {"option": option, **settings.get(name, {})}
    for key, value in settings.items():
        _check_key(str(key))
        for inner in value if isinstance(value, dict) and key != "hydra" else ():
            if inner != "option":
                _check_key(f"{key}.{inner}")
    anchor_paths(settings, path.parent)
    if isinstance(settings.get("output"), str):
        settings["output"] = str(path.parent / Path(settings["output"]).expanduser())
    return settings


def _take_groups(settings: dict[str, Any], overrides: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Remove the file's choices of group, and give them as overrides.

    The command line's prevail.
    """
    for group in (group for group in GROUPS if group in settings):
        value = settings[group]
        option = value.pop("option", None) if isinstance(value, dict) else value or "none"
        if group in overrides or not isinstance(value, dict):
            del settings[group]
        if option is not None and group not in overrides:
            check_choice(
                group,
                option,
                sorted(path.stem for path in (config_folder() / group).glob("*.yaml")),
            )
            yield group, f"{group}={option}"
