"""Lightning's parser, reading configs as people save them and explaining itself plainly."""

import json
import os
from contextlib import chdir
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace, set_loader, set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser

from hspinn_lightning.cli.complaints import misfit, shorten
from hspinn_lightning.cli.settings import Setting, as_yaml, catalogue, dotted, help_text, is_section
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.configs import load_yaml, read_config
from hspinn_lightning.pdes.sources import move_files
from hspinn_lightning.run.options import NetworkSettings


class Parser(LightningArgumentParser):
    """jsonargparse makes further ones for the classes in a config. Those have no `usage`, and stay plain."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        set_loader("yaml_1.2", load_yaml, exceptions=(yaml.YAMLError,))
        # As a closed dataclass, the network's settings would swallow a user's class given before or after.
        set_parsing_settings(subclasses_enabled=[NetworkSettings])
        kwargs.update(parser_mode="yaml_1.2", allow_abbrev=False)
        super().__init__(*args, **kwargs)

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        """Read a config, with the files that it names relative to its own folder."""
        # A saved config's `ckpt_path: null` must not undo an earlier --ckpt_path.
        config = {key: value for key, value in read_config(path).items() if value is not None}
        try:
            config = _sections(config, "", catalogue())
            with chdir(Path(path).absolute().parent):
                anchor_tables(config.get("data"))
                if isinstance(config.get("ckpt_path"), str):
                    config["ckpt_path"] = os.path.abspath(config["ckpt_path"])
                return self.parse_string(json.dumps(config, ensure_ascii=False, default=str), *args, **kwargs)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def dump(self, *args: Any, **kwargs: Any) -> str:
        if self.usage is None:
            return super().dump(*args, **kwargs)
        config = json.loads(super().dump(*args, **kwargs | {"format": "json", "with_comments": False}))
        network = config.get("model", {}).get("network") or {}
        if network.get("class_path") == f"{NetworkSettings.__module__}.NetworkSettings":
            config["model"]["network"] = network.get("init_args", {})
        return as_yaml({key: config.pop(key) for key in ("data", "model") if key in config} | config)

    def format_help(self, *args: Any, **kwargs: Any) -> str:
        if self.usage is None:
            return super().format_help(*args, **kwargs)
        return f"usage: {self.usage}\n\n{self.description}\n{help_text()}\n"

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        raise InputError(shorten(message))


def _sections(entries: dict[str, Any], section: str, settings: dict[str, Setting]) -> dict[str, Any]:
    """The entries without empty sections. jsonargparse would let any value pass for a section."""
    kept = {}
    for name, value in entries.items():
        key = dotted(section, name)
        if not is_section(key, settings):
            kept[name] = value
        elif isinstance(value, dict):
            kept[name] = _sections(value, key, settings)
        elif isinstance(value, str):  # a class, or a file
            kept[name] = value
        elif value is not None:
            raise InputError(misfit(key, str(value), "a map"))
    return kept


def anchor_tables(data: Any) -> None:
    """Make the files of a `data` section absolute, so that a saved config still finds them."""
    if isinstance(data, dict | Namespace):
        anchor_tables(data.get("init_args"))
        move_files(data, lambda path: os.path.abspath(os.path.expanduser(path)))
