"""A run's last words: the answer with its error, then the likely cause of a failure and what to try."""

import math
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hspinn_lightning.callbacks.report import point_text
from hspinn_lightning.estimate.outputs import last_moment
from hspinn_lightning.estimate.probes import judged, reached
from hspinn_lightning.estimate.verdict import Verdict
from hspinn_lightning.run.state import Run

PROGRAM = "python -m hspinn_lightning"
_REASONS = {
    "accuracy": "the estimated error reached model.accuracy",
    "tolerance": "the residual reached the tolerance",
    "steps": "all steps were taken",
    "max_steps": "trainer.max_steps was reached",
    "max_time": "trainer.max_time was reached",
    "interrupt": "it was interrupted",
    "sigterm": "it was told to terminate",
    "requeue": "SLURM asked for the job to be requeued",
    "trainer": "the trainer or a callback stopped it",
    "nan": "the loss was not finite",
}
_NOT_VANISHING = ("observations", "regulariser")
_DISTRUST = "Do not trust this answer."
_CUT_SHORT = ("max_steps", "max_time", "interrupt", "sigterm", "requeue", "trainer")


def quoted(path: str) -> str:
    """For this system's shell. Those of Windows know no single quotes, and need none for a backslash."""
    if sys.platform != "win32":
        return shlex.quote(path)
    return path if re.fullmatch(r"[\w.:/\\-]+", path) else f'"{path}"'


def notes(notices: Iterable[str]) -> Iterator[str]:
    """Each notice once. Of many that differ only in their numbers, the first stands for all."""
    kinds: dict[str, list[str]] = {}
    for each in dict.fromkeys(notices):
        kinds.setdefault(re.sub(r"-?\d[\d.]*", "", each), []).append(each)
    for first, *others in kinds.values():
        shown = (
            [first, *others] if len(others) < 4 else [f"{first} The same holds in {len(others)} more places."]
        )
        yield from (f"Note: {each}" for each in shown)


def with_error(value: float | complex, error: float | None) -> str:
    """As in 0.2503 ± 0.0004: the digits of the value that its error leaves a meaning."""

    def written(part: float) -> str:
        if not error or not math.isfinite(part + error):
            return f"{part:.8g}"
        digits = math.floor(math.log10(max(abs(part), error))) - math.floor(math.log10(error)) + 2
        return f"{part:#.{min(digits, 15)}g}"

    text = written(value.real)
    if isinstance(value, complex):
        text += f" {'-' if value.imag < 0 else '+'} {written(abs(value.imag))}*i"
    return f"{text} ± {error:.2g}" if error and math.isfinite(abs(value) + error) else text


@dataclass
class ClosingMessage:
    run: Run
    verdict: Verdict
    summary: Mapping[str, Any]
    folder: Path
    last: str | None  # the checkpoint to go on from

    def __str__(self) -> str:
        details = [*self._answers(), self._training(), *self._causes(), *self._notes(), *self._advice()]
        lines = [self._headline(), *(f"  {each}" for each in dict.fromkeys(details))]
        lines.append(f"The summary, figures and checkpoints are in {self.folder}")
        if self.last and self._reason in _CUT_SHORT:
            lines.append(f"To resume: {self._resumed()}")
        return "\n".join(lines)

    @property
    def _reason(self) -> str:
        return str(self.summary["stopped_by"])

    def _headline(self) -> str:
        verdict, errors = self.verdict, self.summary["estimated_errors"]
        if verdict.null_space.names:
            basis = f"the problem does not determine {', '.join(verdict.null_space.names)}"
        elif ends := reached(self.run.best):
            how = "blows up near" if self._reason == "blow_up" else "reaches only"
            basis = f"the solution {how} t = {ends[1]:.6g}, and is NaN beyond"
        elif self._reason == "nan":
            basis = "the loss was not finite"
        elif failed := self.summary.get("failed_members"):
            basis = f"{len(failed)} of the family's members could not be solved"
        elif verdict.is_trivial:
            basis = "the solution is zero everywhere"
        elif errors and verdict.is_accurate and verdict.large:
            basis = "the model does not explain the readings"
        elif verdict.is_accurate and (noisy := verdict.too_noisy):
            field = max(noisy, key=noisy.__getitem__)
            basis = f"the noise of the readings leaves {field} uncertain by {noisy[field]:.1%} of its range"
        elif errors:
            field = max(errors, key=lambda name: judged(errors[name]))
            kind = "mean absolute error" if "mean_range" in errors[field] else "error"
            basis = f"the estimated {kind} of {field} is {judged(errors[field]):.1e} of its range"
            basis += "" if verdict.is_accurate else f", and the limit is {verdict.limit:g}"
        elif not verdict.is_accurate:
            basis = (
                f"a second solution differs from this one by {verdict.estimate.seen:.1e} of a field's range"
            )
        else:
            basis = "the verdict rests on the residuals alone, since there is no estimate of the error"
        return f"{'Converged' if self.summary['converged'] else 'NOT CONVERGED'}: {basis}."

    def _answers(self) -> Iterator[str]:
        summary, problem = self.summary, self.run.formulation.problem
        moment = point_text({x: at for x, at in last_moment(self.run.best).items() if "[" not in x}, 6)
        modes = problem.modes
        for k, each in enumerate(summary.get("eigenvalues", ()), start=1):
            value = with_error(each["value"], each["estimated_error"])
            yield f"Mode {k}: {modes and modes.eigenvalue} = {value}"
        for name, each in summary["quantities"].items():
            at = ", ".join(
                filter(None, [point_text(each.get("at", {})), moment, "mode = 1" if modes else ""])
            )
            yield f"{name} = {with_error(each['value'], each['estimated_error'])}{at and f' at {at}'}"
        for name, value in summary["unknowns"].items():
            if name not in summary["undetermined"]:
                yield f"Fitted {name} = {with_error(value, summary['unknown_errors'][name])}"
        yield from self.verdict.uncertainty.remarks
        yield from self._of_family()
        for name, error in (summary["estimated_errors"] or {}).items():
            yield f"Estimated error of {name}: {_measures(error)}."
        for name, error in summary["errors"].items():
            if error["max_abs"] is not None:
                known = (
                    "reference" if problem.scope.real_names(name)[0] in (problem.reference or ()) else "exact"
                )
                yield f"Error of {name} against `{known}`: {_measures(error)}."

    def _of_family(self) -> Iterator[str]:
        for name, each in self.summary.get("statistics", {}).items():
            shares, (low, _, high) = each["sensitivity"], each["quantiles"].values()
            most = max(shares, key=shares.get)
            cause = f" It depends most on {most}." if len(shares) > 1 and shares[most] else ""
            spread = f"the mean {each['mean']:.6g}, and 90% lie from {low:.4g} to {high:.4g}"
            yield f"Over the family, {name} has {spread}.{cause}"
        if design := self.summary.get("design"):
            yield f"The best design is {': '.join(point_text(each, 6) for each in design.values() if each)}."

    def _training(self) -> str:
        steps, cause = (
            self.run.progress.step,
            _REASONS.get(self._reason) or self.run.stage.explain(self._reason),
        )
        taken = f"{steps:,} step{'s' * (steps != 1)} and {self.summary['train_seconds']:.1f} s"
        return f"Training ended because {cause}, after {taken}."

    def _causes(self) -> Iterator[str]:
        run, verdict, terms = self.run, self.verdict, self.run.formulation.terms
        losses = run.stage.losses() if self._reason == "nan" else {}
        if culprits := [term for term in terms if not math.isfinite(losses.get(term, 0))]:
            yield f"Not finite: {', '.join(culprits)}. Look for a root, logarithm or division out of range."
        if self.summary["best_step"] == 0:
            yield "No step improved on the start, so this is the untrained solution."
        yield from verdict.null_space.sentences
        yield from self.summary.get("failed_members", ())
        for term, place in verdict.large.items() if self._reason != "blow_up" else ():
            if terms.get(term) == "observations":
                yield f"{term} stayed large: the misfit is more than noise, and largest at {place}."
            else:
                size = verdict.residuals[term]
                yield f"{term} stayed large: relative residual {size:.1e}, largest at {place}."
        vanishing = {t: size for t, size in verdict.residuals.items() if terms.get(t) not in _NOT_VANISHING}
        if not verdict.estimate.errors and not verdict.large and self._reason != "blow_up":
            term = max(vanishing, key=vanishing.__getitem__)
            yield f"The largest relative residual on fresh points is {vanishing[term]:.1e}, of {term}."
        if (accuracy := run.settings["accuracy"]) and verdict.is_accurate and self._reason != "accuracy":
            is_met = verdict.estimate.errors and verdict.estimate.seen <= accuracy
            yield from [] if is_met else [f"model.accuracy, {accuracy:g}, is not known to be reached."]

    def _notes(self) -> Iterator[str]:
        said = " ".join(self.verdict.null_space.sentences)
        yield from notes(each for each in self.summary["notices"] if each not in said)

    def _advice(self) -> Iterator[str]:
        verdict, reason, problem = self.verdict, self._reason, self.run.formulation.problem
        if self.summary["converged"] or reason == "nan" or verdict.null_space.names:
            return
        if reason in _CUT_SHORT:
            yield f"{_DISTRUST} Resume the run."
        elif self.summary.get("failed_members"):
            yield "Near those members the values are extrapolated. Narrow the ranges, or solve one alone."
        elif self.summary.get("members") and reason != "steps":
            yield f"{_DISTRUST} Narrow the ranges, or allow more work{self._command('--model.accuracy 1e-3')}"
        elif verdict.is_trivial:
            yield "If another solution is wanted, add a condition that rules zero out."
        elif reason == "blow_up":
            yield "If it ought not to, check the signs in the equations. Otherwise end t before that."
        elif verdict.is_accurate and verdict.too_noisy and not verdict.large:
            yield "More or better readings would narrow that. If it will do, raise model.accuracy."
        elif verdict.estimate.errors and verdict.is_accurate:
            yield "Check the equations and the readings' units, or make more of the constants unknowns."
        elif reason == "tolerance":
            yield f"{_DISTRUST} Ask for the error itself{self._command('--model.accuracy 1e-3')}"
        elif reason == "steps":
            yield f"{_DISTRUST} Try more steps, or leave out all steps so that the solver chooses."
        elif not self.run.progress.done.get("patches") and not self.run.unpatchable(self.run.best):
            yield f"{_DISTRUST} Let patches go on from it{self._command('--model.patches.steps 50')}"
        else:
            config = self.folder / "config.yaml"
            check = f": {PROGRAM} check --config {quoted(str(config))}" if config.exists() else "."
            yield f"{_DISTRUST} Check that the problem has one solution{check}"
            yield "If it has, " + (
                "try a shorter span of time, or data that start and switch less abruptly."
                if problem.evolves
                else "try it with milder coefficients, or with its sharp corners and jumps rounded."
            )

    def _resumed(self) -> str:
        root = self.folder.parent.parent
        elsewhere = "" if root.resolve() == Path.cwd() else f" --trainer.default_root_dir {quoted(str(root))}"
        return f"{PROGRAM} fit --ckpt_path {quoted(str(self.last))}{elsewhere}"

    def _command(self, flags: str) -> str:
        return f": {self._resumed()} {flags}" if self.last else f", with {flags}."


def _measures(error: Mapping[str, float | None]) -> str:
    forms = {"rel_range": "{:.1e} of its range", "rel_l2": "relative L2 {:.1e}", "max_abs": "largest {:.1e}"}
    return ", ".join(form.format(error[key]) for key, form in forms.items() if error[key] is not None)
