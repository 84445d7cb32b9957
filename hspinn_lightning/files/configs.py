"""YAML as users mean it: `1e-3` is a number, `NO` is a name, and no key is dropped in silence."""

import re
import textwrap
from typing import Any

import yaml

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.text import StrPath, read_text
from hspinn_lightning.limits import MAX_LENGTH

MAX_CONFIG_BYTES = 1_000_000
MAX_CONFIG_DEPTH = 30

# The core schema of YAML 1.2. PyYAML's own is 1.1, where `on` is true, `010` is 8 and `=` is an error.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+(_[0-9]{3})*|[0-9]+[eE]\+?0?[0-9]",  # `steps: 1e4`
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}

_ADVICE = {
    "'\\t'": "Tabs and spaces are mixed: indent with spaces.",
    "mapping values": "Check the indentation, and put quotes around a value that holds ': '.",
    "expected ','": "Close the bracket, or write one entry a line in place of [...] or {...}.",
    "alias": "Put quotes around a value that starts with '*'.",
    "another document": "Keep one config in a file.",
    "twice": "Keep one of them.",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{form})$")) for tag, form in _SCALARS.items()]
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        if node.flow_style:
            node.value = _rejoined(node.value)
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key must be a name", problem_mark=key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(key.value)
            if key.value != "<<":
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: yaml.SequenceNode, deep: bool = False) -> list[Any]:
        if node.flow_style:
            node.value = [item for item, _ in _rejoined([(item, None) for item in node.value])]
        return super().construct_sequence(node, deep)


def _rejoined(pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """The entries of {...} or [...], with `a(x` and `y)` as one again. Those of a list have no value."""

    def depth(node: Any) -> int:
        return node.value.count("(") - node.value.count(")") if is_bare(node) else 0

    def is_bare(node: Any) -> bool:
        return isinstance(node, yaml.ScalarNode) and not node.style

    def is_empty(node: Any) -> bool:
        return node is None or is_bare(node) and not node.value

    def joined(first: Any, second: Any) -> yaml.ScalarNode:
        return yaml.ScalarNode("tag:yaml.org,2002:str", f"{first.value}, {second.value}", first.start_mark)

    result: list[tuple[Any, Any]] = []
    nothing: tuple[Any, Any] = None, None
    for key, value in pairs:
        last_key, last_value = result[-1] if result and is_bare(key) else nothing
        if depth(last_key) > 0 and is_empty(last_value) and len(last_key.value) < MAX_LENGTH:
            result[-1] = joined(last_key, key), value
        elif depth(last_value) > 0 and is_empty(value) and len(last_value.value) < MAX_LENGTH:
            result[-1] = last_key, joined(last_value, key)
        else:
            result.append((key, value))
    return result


def _whole_number(loader: _Loader, node: yaml.ScalarNode) -> int:
    digits, _, exponent = node.value.lower().partition("e")
    return int(digits) * 10 ** int(exponent[-1:] or 0)


_Loader.add_constructor("tag:yaml.org,2002:int", _whole_number)


def load_yaml(text: str) -> Any:
    """Plain data from YAML text. Raises `yaml.YAMLError`."""
    try:
        data = yaml.load(text, _Loader)
    except (RecursionError, ValueError, KeyError) as error:
        raise yaml.YAMLError("a value is too long, too deeply nested or wrongly tagged") from error
    # Aliases can stand for exponentially many values, or for themselves.
    pending, count = [(data, 0)], 0
    while pending:
        value, depth = pending.pop()
        if isinstance(value, dict | list):
            count += len(value)
            if depth > MAX_CONFIG_DEPTH or count > MAX_CONFIG_BYTES:
                raise yaml.YAMLError("values are nested too deeply, or aliases repeat them too often")
            pending += [(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value)]
    return data


def read_config(path: StrPath) -> dict[str, Any]:
    """The sections of a config file."""
    text = textwrap.dedent(re.sub(r"(?m)^[ \t]*```.*$|[ \t]+$", "", read_text(path, MAX_CONFIG_BYTES)))
    # Tabs alone indent as clearly as spaces; mixed with them, their width would be a guess.
    if not re.search(r"(?m)^\t* +[^#\s]", text):
        text = re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text)
    # PyYAML takes no tab after a line's indentation either, where it can only mean a space.
    text = re.sub(r"(?m)^([ \t]*)(.*)", lambda line: line[1] + line[2].replace("\t", " "), text)
    text = re.sub(r"(?m)^[ \t]+#", lambda comment: comment[0].replace("\t", " "), text)
    try:
        config = load_yaml(text)
    except yaml.YAMLError as error:
        raise InputError(f"{path}: {_explain(error, text)}") from None
    if config is None:
        raise InputError(f"{path}: is empty. A config starts with 'data:', and states the problem below it.")
    if not isinstance(config, dict):
        raise InputError(f"{path}: is no config. A config has sections such as 'data:' and 'model:'.")
    return config


def _explain(error: yaml.YAMLError, text: str) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{str(error).splitlines()[0]}."
    problem = str(error.problem)
    # An unclosed bracket or quote is noticed lines later; the place to look is where it opened.
    is_unclosed = "flow" in str(error.context) or "quoted" in str(error.context)
    mark = error.context_mark if is_unclosed and error.context_mark else error.problem_mark
    line = text.split("\n")[mark.line].strip()[:200]
    advice = next(
        (advice for cause, advice in _ADVICE.items() if cause in f"{error.context} {problem}"),
        "Check the indentation, the brackets and the quotes.",
    )
    return f"line {mark.line + 1}, '{line}': {problem}. {advice}"
