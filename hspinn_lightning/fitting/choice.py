"""Which way a problem with readings is fitted: by marches in time, or on cells that span all coordinates."""

from collections.abc import Collection, Mapping
from functools import cached_property

from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.fitting.cell_fit import CellFit
from hspinn_lightning.fitting.expansions import FitForm
from hspinn_lightning.fitting.fit import Fit
from hspinn_lightning.fitting.marched_fit import MarchedFit
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.wellposed import has_exact_boundary_conditions
from hspinn_lightning.solvers.solver import Aim


class MarchedForm(FitForm):
    """The initial-value problem that is left if the unknowns are held. The readings are no term of it."""

    def _may_march(self) -> bool:
        return True

    @cached_property
    def groups(self) -> list[Group]:
        return [group for group in super().groups if group.role != "observations"]

    @cached_property
    def is_linear(self) -> bool:
        """In the fields alone."""
        held = {symbol(name): symbol(f"held[{name}]") for name in self.problem.unknowns}
        terms = [row.residual for group in self.groups for row in group.rows]
        terms += [each.integrand for each in self.integrals.values()]
        return self.residuals([each.xreplace(held) for each in terms]).is_linear

    @property
    def is_determined(self) -> bool:
        """Whether the fields follow from the constants alone, with no condition to spare that binds those.

        A point condition may fix the level of a field with no rate, such as a pressure. Readings may not.
        """
        problem, evolution = self.problem, self.evolution
        if not evolution or not problem.unknowns or self.expansions:
            return False
        without_rate = {f for f, order in zip(self.fields, evolution.orders, strict=True) if not order}
        for each in problem.conditions:
            fields = {partial.field for partial in partials(each.residual, self.fields)}
            if each.kind in ("initial", "final") and not (
                each.solved and each.solved[0] in evolution.initial
            ):
                return False
            if each.kind in ("point", "inner", "integral") and not (fields and fields <= without_rate):
                return False
        residuals = [each.residual for each in problem.equations] + [c.residual for c in problem.conditions]
        used = partials(residuals, self.fields)
        if any(Partial(f) not in used for f in without_rate if f in (problem.observations or ())):
            return False
        return len(problem.equations) == len(self.fields) and has_exact_boundary_conditions(problem)


def form_of(
    formulation: Formulation, weights: Mapping[str, float] | None = None, axes: Collection[str] = ()
) -> Form:
    """`axes` are those of the cells of a solution that is to be continued. If time is one, it stays so."""
    problem = formulation.problem
    if not problem.observations:
        return Form(formulation, weights)
    # Cells over time and one coordinate are cheap: a fit on them is several times as quick as marches.
    is_worth_marching = "t" in problem.domain and "t" not in axes and len(problem.space) != 1
    if is_worth_marching and (form := MarchedForm(formulation, weights)).is_determined:
        return form
    return FitForm(formulation, weights)


def fit_on(space: Space, aim: Aim) -> Fit:
    return (MarchedFit if space.form.evolution else CellFit)(space, aim)
