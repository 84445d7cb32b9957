"""The page's file: its markup, style and scripts, with the solution as JSON.

Whatever a user wrote stands only in that JSON, and the scripts set it only as text. The page's content
security policy admits no other script, and no request.
"""

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib import colormaps
from tqdm import tqdm

from hspinn_lightning.errors import InputError
from hspinn_lightning.page.frames import TOLERANCE, Frames, Key, knots, spline_table
from hspinn_lightning.page.low_rank import LARGEST, LowRank, packed
from hspinn_lightning.page.subject import Subject, mean_functions, solved_times, subjects
from hspinn_lightning.solution import Solution

CHARACTERS, NUMBERS = 4e6, 1e7
"""Of all the pictures together: in the file, and once they are unpacked."""
POSITIONS, POINTS = 16, 256
"""The random positions of the sliders, and the points at each, at which the page is checked."""
SCRIPTS = ("values.js", "drawing.js", "controls.js")
COLOURS = {"plain": "viridis", "signed": "RdBu_r", "phase": "twilight"}


def write_page(
    solution: Solution,
    path: Path,
    fixed: Mapping[str, Any],
    counts: Mapping[str, int],
    expressions: Mapping[str, str],
    errors: Mapping[str, str],
) -> None:
    """Sample the solution, compress it, and write the page.

    Args:
        solution: What to show.
        path: The file.
        fixed: Input → its one value. It gets no slider.
        counts: Axis of the picture → its number of points. The empty name stands for both.
        expressions: Name → a further field.
        errors: Field → the name under which its estimated error is shown.
    """
    problem = solution.problem
    fields, quantities = subjects(
        solution, mean_functions(problem) | dict(fixed), counts, expressions, errors
    )
    with tqdm(unit=" frames", leave=False, delay=0.5) as bar:
        sampled = {
            "fields": _sampled(Frames(fields, bar.update)),
            "quantities": _sampled(Frames(quantities, bar.update)) if quantities.supports else None,
        }
    used = max(int(np.max(each["knots"], initial=0)) for each in sampled.values() if each) + 1
    data = sampled | {
        "title": path.stem,
        "equations": list(dict.fromkeys(each.text for each in problem.equations)),
        "notes": _notes(solution, fixed),
        "modes": list(fields.modes),
        "eigenvalues": _eigenvalues(solution, fields),
        "splines": packed(np.rint(spline_table().T[:used, None] * LARGEST)) | {"unit": LARGEST},
        "colours": {
            use: colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist()
            for use, name in COLOURS.items()
        },
    }
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_html(data).encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None


def _html(data: Mapping[str, Any]) -> str:
    def text(name: str) -> str:
        return files(__package__).joinpath(name).read_text("utf-8")

    script = "\n".join(map(text, SCRIPTS))
    return Template(text("page.html")).substitute(
        style=text("page.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"),
    )


def _notes(solution: Solution, fixed: Mapping[str, Any]) -> list[str]:
    problem = solution.problem
    notes = [f"{name} = {value if isinstance(value, str) else f'{value:g}'}" for name, value in fixed.items()]
    notes = [f"Held fixed: {', '.join(notes)}."] if notes else []
    notes += [
        f"{name} is at its mean, {mean:g}. For another, write a page with --at {name}=EXPRESSION."
        for name, mean in mean_functions(problem).items()
        if name not in fixed
    ]
    if "t" in problem.domain and (times := solved_times(solution)) != (whole := problem.domain["t"]):
        notes.append(
            "The march ended early: t is solved from {:g} to {:g}, not from {:g} to {:g}.".format(
                *times, *whole
            )
        )
    return notes


def _eigenvalues(solution: Solution, subject: Subject) -> dict[str, Any] | None:
    if not (modes := solution.problem.modes) or not (every := solution.eigenvalues):
        return None
    values = [every[int(mode) - 1]["value"] for mode in subject.modes]
    return {"name": modes.eigenvalue, "values": [[v.real, v.imag] if v.imag else [v.real] for v in values]}


def _sampled(frames: Frames) -> dict[str, Any]:
    """What `Sampled` in values.js reads."""
    subject, weights = frames.subject, frames.weights(knots()[frames.knots])
    ranks: dict[Key, LowRank] = {}
    characters, numbers = CHARACTERS, NUMBERS
    # Outlines come first. They mostly need little, and leave the rest of their share to the values.
    for done, key in enumerate(sorted(frames.keys, key=lambda key: key[0])):
        step, left = TOLERANCE / 10 * frames.size(key), len(frames.keys) - done
        ranks[key] = new = LowRank.of(frames.surpluses(key), weights, step, characters / left, numbers / left)
        characters, numbers = characters - new.length, numbers - new.pictures.size
    steps = [frames.steps(k) if each.is_space else None for k, each in enumerate(subject.sliders)]
    differences = _differences(frames, ranks, steps)
    return {
        "axes": [asdict(each) for each in subject.axes],
        "aspect": subject.aspect,
        "sliders": [asdict(each) | {"steps": n} for each, n in zip(subject.sliders, steps, strict=True)],
        "knots": frames.knots.tolist(),
        "outlines": [[name, each.data] for (kind, name), each in ranks.items() if kind == "outline"],
        "layers": [
            {"name": name, "support": support, "values": ranks["values", name].data}
            | {"ranges": frames.ranges.get(name, np.zeros((3, 2))).tolist()}
            | differences[name]
            for name, support in subject.supports.items()
        ],
    }


def _differences(
    frames: Frames, ranks: Mapping[Key, LowRank], steps: list[int | None]
) -> dict[str, dict[str, Any]]:
    """Name → how the page differs from the solution at random places.

    That is the root mean square and the largest difference where both have a value, the number of such
    points, and the number at which only one of them has.
    """
    subject, random = frames.subject, np.random.default_rng(0)
    positions = POSITIONS if steps else 1
    shares = random.random((positions, len(steps)))
    for k, count in enumerate(steps):
        shares[:, k] = np.round(shares[:, k] * count) / count if count else shares[:, k]
    points = POINTS * POSITIONS // positions if subject.axes else 1
    gaps: dict[str, list[Any]] = {name: [] for name in subject.supports}
    astray = dict.fromkeys(gaps, 0)
    for position, weights in zip(shares, frames.weights(shares), strict=True):
        places = [random.random(points) * count - 0.5 for count in subject.shape]
        for name, true in subject.values(position, *places).items():
            inside = ranks["outline", subject.supports[name]].at(weights, *places)[0, 0] >= 0
            gap = np.linalg.norm(ranks["values", name].at(weights, *places) - true, axis=1)
            gaps[name] += gap[inside & np.isfinite(gap)].tolist()
            astray[name] += int((inside != np.isfinite(gap)).sum())
    return {
        name: {
            "typical": float(np.linalg.norm(each) / np.sqrt(max(len(each), 1))),
            "largest": max(each, default=0.0),
            "points": len(each),
            "astray": astray[name],
        }
        for name, each in gaps.items()
    }
