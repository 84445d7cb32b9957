"""jsonargparse's reports, which list every type that was tried, cut to the cause and the remedy."""

import re

from hspinn_lightning.cli.settings import FAMILIES, Setting, catalogue, describe, dotted, is_section, members
from hspinn_lightning.errors import did_you_mean

_KINDS = {
    r"Literal\[(.*?)\]": r"one of \1",
    r"class '(int)'": "a whole number",
    r"class '(float)'": "a number",
    r"class '(bool)'": "true or false",
    r"class '\S*(Sequence|list)'": "a list",
    r"class '\S*(Mapping|dict)'|Not a valid subclass": "a map",
}


def shorten(report: str) -> str:
    """The report in a line, if it is of a known form."""
    # What fails as a network's settings is tried on the bare nn.Module too.
    report = re.sub(r"Problem with given class_path 'torch.nn.Module':\n.*", "", report)
    if file := re.match(r'Parser key "config": (File does not exist|Path is not a file): (.*)', report):
        return f"--config: there is no file {file[2]}."
    if text := re.search(r'Parser key "([^"]+)":\s*Unable to load config .(.*).', report):
        return misfit(text[1], text[2], "a map")
    key = dotted(*re.findall(r"(?:Parser key|Group) [\"'](.+?)[\"']", report.split("Given value")[0]))
    if stray := re.search(r"unrecognized arguments: ([^-].*)", report):
        return f"'{stray[1]}' belongs to no option. A config goes after --config; quote a value with spaces."
    if unknown := re.search(r"[Oo]ption '(.+?)'|unrecognized arguments: --?([^\s=]+)", report):
        chosen = re.search(r"given class_path '(?:.*?\.)?(\w+)'", report)
        return _unknown(dotted(key, unknown[1] or unknown[2]), chosen[1] if chosen else "")
    if key in FAMILIES and (name := re.search(r"Expected a dot import path string: (.*)", report)):
        return f"{key}: '{name[1]}' is unknown. {did_you_mean(name[1], members(FAMILIES[key]))}"
    if cause := re.search(r"No module named .*|module .* has no attr.*", report):
        return (
            f"{key}: {cause[0].rstrip('.')}. Name a class as module.Class, in this folder or on PYTHONPATH."
        )
    if key and (
        value := re.search(r"(?:Given|Got) value: (?:NestedArg.*val='?(.+?)'?\)$|(.+))", report, re.M)
    ):
        return misfit(key, value[1] or value[2], _needed(report))
    return re.sub(r'Parser key "(.+?)":\s*', r"\1: ", report)


def _unknown(key: str, chosen: str) -> str:
    """`chosen` names the class of the key's section. Only its own settings are proposed."""
    known = [*catalogue(), "data", "model", "trainer"]
    section = ""
    for name in key.split("."):
        if dotted(section, name) not in known:
            break
        section = dotted(section, name)
    if key.startswith("data.data."):
        return "--data takes the name of a problem, such as Poisson. A config goes after --config."
    if key != section and (elsewhere := [other for other in known if other.endswith(f".{name}")]):
        return f"{key}: there is no such setting. Did you mean {' or '.join(elsewhere[:3])}?"
    if key == section or "." in section and not is_section(section, known):
        owner = section.rpartition(".")[0]
        return f"{section}: the class chosen for `{owner}` has no such setting. --help lists those of each."
    if section in FAMILIES:
        known = list(describe(members(FAMILIES[section]).get(chosen, FAMILIES[section]), section))
    siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == section]
    return f"{dotted(section, name)}: there is no such setting. {did_you_mean(name, siblings)}"


def _needed(report: str) -> str | None:
    """The first type that was tried, in words."""
    expected = "".join(re.findall(r"Expected a (?!path).*|Not a valid subclass", report)[:1])
    kinds = (found.expand(kind) for form, kind in _KINDS.items() if (found := re.search(form, expected)))
    return next(kinds, None)


def misfit(key: str, value: str, needed: str | None) -> str:
    settings = catalogue()
    meaning = settings.get(key, Setting("")).help
    names = [other.rpartition(".")[2] for other in settings if other.rpartition(".")[0] == key]
    if key in FAMILIES:
        meaning += " Write a class as {class_path: NAME, init_args: {...}}."
    elif names:
        meaning += f" It takes {', '.join(names[:6])}{', ...' if names[6:] else '.'}"
    return (
        f"{key}: '{value[:200]}' does not fit{f': {needed} is needed' if needed else ''}. {meaning.strip()}"
    )
