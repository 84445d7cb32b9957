"""The arguments of `predict`."""

import re
from pathlib import Path
from typing import Any

from hspinn_lightning.cli.main import COMMANDS, PROGRAM, PlainParser
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.writers import WRITERS


def predict(arguments: list[str]) -> int:
    parser = PlainParser(prog=f"{PROGRAM} predict", description=COMMANDS["predict"][1])
    add = parser.add_argument
    add("--ckpt_path", required=True, metavar="CKPT", help="a checkpoint, or a run's folder for its best one")
    add(
        "--output",
        type=Path,
        default="solution.csv",
        help=".csv, .npz, .vtu, .gif or .html (default: %(default)s)",
    )
    add("--config", metavar="FILE", help="the run's config.yaml, if the network is a module of your own")
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--points", type=Path, metavar="FILE", help="a table with a column for each coordinate and parameter"
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    where("--grid", metavar="[NAME=]COUNT", help="points along every space axis, or along one", **several)
    add("--at", metavar="NAME=VALUE", help="fix a coordinate or a parameter, as in t=0.5", **several)
    add("--column", metavar="[NAME=]EXPRESSION", help="a further column, as in 'flux=-k*T_x'", **several)
    add("--error", action="store_true", help="a column of each field's estimated error, as in u_error")
    # argparse would take an expression with a leading minus for an option.
    options = parser.parse_args([f" {each}" if re.match(r"-(?!-|h$)", each) else each for each in arguments])
    if (suffix := options.output.suffix.lower()) not in (formats := (*WRITERS, ".gif", ".html")):
        raise InputError(
            f"{options.output}: the extension chooses the format, and must be one of {', '.join(formats)}."
        )
    is_animation, is_page = suffix == ".gif", suffix == ".html"
    if is_page and options.points:
        raise InputError(
            f"{options.output}: a page shows the whole domain. Leave out --points, or write a .csv file."
        )
    if is_animation and (options.points or options.at or options.column or options.error):
        raise InputError(
            f"{options.output}: an animation shows the fields over the whole domain. "
            "Leave out --points, --at, --column and --error, or write a .vtu file."
        )

    from hspinn_lightning.predict import write_frames, write_html, write_prediction
    from hspinn_lightning.solution import load

    network = None
    if options.config:
        from hspinn_lightning.cli.commands import own_network

        network = own_network(options.config, options.ckpt_path)
    solution, counts = load(options.ckpt_path, network), dict(_named(each) for each in options.grid)
    fixed = dict(_named(each, required="--at") for each in options.at)
    columns = [_named(each) for each in options.column]
    if is_animation:
        print(write_frames(solution, options.output, counts))
    elif is_page:
        print(write_html(solution, options.output, counts, fixed, columns, options.error))
    else:
        print(
            write_prediction(solution, options.output, options.points, counts, fixed, columns, options.error)
        )
    return 0


def _named(text: str, required: str | None = None) -> tuple[str, str]:
    """NAME=VALUE as a pair. The name is empty if there is none."""
    if found := re.fullmatch(r"([^=<>!]+)=(?!=)(.*)", text, re.DOTALL):
        return found[1].strip(), found[2].strip()
    if required:
        raise InputError(f"{required}: '{text}' must be NAME=VALUE, with no spaces, such as t=0.5.")
    return "", text.strip()
