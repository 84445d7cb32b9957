"""A solution's values on a grid or at given points, streamed to a file."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from hspinn_lightning.algebra.complexes import component_names
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.files.tables import read_table
from hspinn_lightning.files.writers import Columns, Layout, write_columns
from hspinn_lightning.problem.eigenvalues import MODE
from hspinn_lightning.problem.equations import real_names
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.solution import Solution

MAX_GRID_POINTS = 100_000_000

_CHUNK = 16_384


def write_prediction(
    solution: Solution,
    output: Path,
    points: Path | None,
    counts: Mapping[str, str],
    fixed: Mapping[str, str],
    columns: Sequence[tuple[str, str]],
    with_errors: bool = False,
) -> str:
    """Write the inputs, the fields, further columns and the mark `inside`, and say what was written.

    Args:
        solution: What to evaluate.
        output: The file, whose extension chooses the format.
        points: A table file of points. If None, a grid over the domain's box.
        counts: Axis -> number of grid points. The empty name stands for every axis of space.
        fixed: Input -> its one value, as an expression.
        columns: Pairs of a heading, which may be empty, and an expression.
        with_errors: Whether each field gets a column of its estimated error, as in `u_error`.
    """
    problem = solution.problem
    values, functions = _fixed(problem, fixed)
    for name in problem.random_fields.keys() - functions.keys():
        raise InputError(f"{name} is an input function. Choose one with --at {name}=EXPRESSION.")
    expressions = _expressions(problem, columns)
    inside = _unused("inside", problem, expressions)
    errors = _error_names(problem, expressions) if with_errors else {}
    free = [name for name in problem.solution_inputs if name not in values]
    grid = None if points else _counts(problem, free, counts)
    if points and points.resolve() == output.resolve():
        raise InputError(f"{output}: the output would replace the points. Choose another name.")
    total, rows = _table_rows(points, free) if points else _grid_rows(problem, grid or {})
    if output.suffix.lower() == ".vtu" and not points and (varied := set(free) & set(problem.parameters)):
        raise InputError(f"VTU holds one member of a family. Choose it with --at {min(varied)}=VALUE.")
    if output.suffix.lower() == ".vtu" and not points and problem.modes and MODE in free:
        raise InputError(f"VTU holds one mode. Choose it with --at {MODE}=1.")
    outside = 0

    def chunks() -> Iterator[Columns]:
        nonlocal outside
        with tqdm(total=total, unit=" points", unit_scale=True, leave=False, delay=0.5) as bar:
            for start in range(0, total, _CHUNK):
                index = np.arange(start, min(start + _CHUNK, total))
                given = rows(index) | {name: np.full(len(index), value) for name, value in values.items()}
                inputs = {name: given[name] for name in problem.solution_inputs}
                every = inputs | functions
                further = {name: solution.evaluate(text, **every) for name, text in expressions.items()}
                further |= {errors[f]: each for f, each in solution.error(**every).items()} if errors else {}
                mark = np.asarray(solution.contains(**every))
                outside += int(np.count_nonzero(~mark))
                yield inputs | _real_columns(solution(**every) | further) | {inside: mark}
                bar.update(len(index))

    # A slice of a region in three dimensions keeps its place in space.
    space = tuple(name for name in problem.space if name in free or len(problem.space) <= 3)
    shape = None if grid is None else {name: grid.get(name, 1) for name in problem.solution_inputs}
    written = write_columns(output, chunks(), Layout(space, inside, shape))
    note = f" {outside:,} lie outside the region: there `{inside}` is 0 and the values are NaN."
    return f"Wrote {total:,} points to {written}.{note if outside else ''}"


def write_frames(solution: Solution, output: Path, counts: Mapping[str, str]) -> str:
    """Write an animation, with `counts["t"]` frames if that is given, and say so."""
    from hspinn_lightning.figures.animation import FRAMES, write_animation

    text = counts.get("t", str(FRAMES))
    if counts.keys() - {"t"} or not (text.isdecimal() and len(text) < 20):
        raise InputError(f"--grid: {output} takes only the number of its frames, as in --grid t=101.")
    write_animation(solution._approximation, output, int(text))
    return f"Wrote {int(text):,} frames to {output}."


def write_html(
    solution: Solution,
    output: Path,
    counts: Mapping[str, str],
    fixed: Mapping[str, str],
    columns: Sequence[tuple[str, str]],
    with_errors: bool = False,
) -> str:
    """Write a page to explore the solution in, and say so. The arguments are those of `write_prediction`."""
    from hspinn_lightning.page.document import write_page

    problem = solution.problem
    values, functions = _fixed(problem, fixed)
    expressions = _expressions(problem, columns)
    errors = _error_names(problem, expressions) if with_errors else {}
    points = {name: _count(text) for name, text in counts.items()}
    write_page(solution, output, {**values, **functions}, points, expressions, errors)
    return f"Wrote a page of {output.stat().st_size / 1e6:.2g} MB to {output}. Open it in a browser."


def _real_columns(columns: Columns) -> Columns:
    """A complex column E becomes E_re and E_im."""
    real: Columns = {}
    for name, values in columns.items():
        is_complex = np.iscomplexobj(values)
        real |= (
            zip(component_names(name), (values.real, values.imag), strict=True)
            if is_complex
            else {name: values}
        )
    return real


def _unused(name: str, problem: Problem, expressions: Mapping[str, str]) -> str:
    taken = (*problem.solution_inputs, *problem.fields, *problem.stated_fields, *expressions)
    return _unused(f"{name}_", problem, expressions) if name in taken else name


def _error_names(problem: Problem, expressions: Mapping[str, str]) -> dict[str, str]:
    return {field: _unused(f"{field}_error", problem, expressions) for field in problem.stated_fields}


def _fixed(problem: Problem, fixed: Mapping[str, str]) -> tuple[dict[str, float], dict[str, str]]:
    """Of `--at`: the numbers, and the input functions, whose text the solution reads."""
    functions = {name: text for name, text in fixed.items() if name in problem.random_fields}
    return {
        name: _value(problem, name, text) for name, text in fixed.items() if name not in functions
    }, functions


def _count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 20 and int(text) >= 2):
        raise InputError(f"--grid: '{text}' must be a whole number from 2 up. For one value, use --at.")
    return int(text)


def _check_input(option: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise InputError(
            f"{option}: '{name}' is no free coordinate or parameter. {did_you_mean(name, known)}"
        )


def _value(problem: Problem, name: str, text: str) -> float:
    _check_input("--at", name, list(problem.solution_inputs))
    expression = problem.expression(text, f"--at {name}")
    low, high = problem.solution_inputs[name]
    slack = 1e-12 * (high - low)
    if not (expression.is_number and expression.is_real and low - slack <= float(expression) <= high + slack):
        raise InputError(f"--at {name}: '{text}' must be a number from {low:g} to {high:g}.")
    return float(expression)


def _expressions(problem: Problem, columns: Sequence[tuple[str, str]]) -> dict[str, str]:
    expressions, taken = {}, {*problem.solution_inputs, *problem.fields, *problem.stated_fields}
    for heading, text in columns:
        name = " ".join((heading or text).split())
        headings = {name, *real_names(name, len(problem.components(text, "--column")))}
        for clash in sorted(headings & taken):
            raise InputError(f"--column: there is a column '{clash}' already. Name this one: NAME={text}.")
        expressions[name] = text
        taken |= headings
    return expressions


def _counts(problem: Problem, free: Sequence[str], asked: Mapping[str, str]) -> dict[str, int]:
    """The number of grid points along each free axis."""
    main = (
        [name for name in free if name in problem.space]
        or [name for name in free if name == "t"]
        or [name for name in free if name in problem.inputs]
    )
    usual = {1: 201, 2: 101, 3: 31}.get(len(main)) or max(2, int(30_000 ** (1 / max(len(main), 1))))
    counts = {name: usual if name in main else 21 if name == "t" else 5 for name in free}
    counts |= {MODE: problem.modes.count} if problem.modes and MODE in free else {}
    for name, text in sorted(asked.items()):
        if name:
            _check_input("--grid", name, [each for each in free if each in problem.inputs])
        counts |= dict.fromkeys([name] if name else main, _count(text))
    if math.prod(counts.values()) > MAX_GRID_POINTS:
        raise InputError(
            f"--grid: {' x '.join(map(str, counts.values()))} points are more than the limit of "
            f"{MAX_GRID_POINTS:,}. Ask for fewer, or fix some coordinates with --at."
        )
    return counts


def _grid_rows(problem: Problem, counts: Mapping[str, int]) -> tuple[int, Callable[[np.ndarray], Columns]]:
    axes = {name: np.linspace(*problem.solution_inputs[name], count) for name, count in counts.items()}

    def rows(index: np.ndarray) -> Columns:
        positions = np.unravel_index(index, tuple(counts.values())) if counts else ()
        return {name: axes[name][position] for name, position in zip(axes, positions, strict=True)}

    return math.prod(counts.values()), rows


def _table_rows(path: Path, names: Sequence[str]) -> tuple[int, Callable[[np.ndarray], Columns]]:
    if not names:
        raise InputError("--at fixes every coordinate, which leaves none to --points. Drop one of the two.")
    table = read_table(path, names)
    return len(table[names[0]]), lambda index: {name: column[index] for name, column in table.items()}
