"""The models of Candelier, Mehaddi, Mehlig & Magnaudet, J. Fluid Mech. 954, A25 (2023).

Their force is

    −6πμa [u + √τ κ∗u̇ + τ κ∗d/dt(κ∗u̇)] + m_f [4 u̇ + (37/16) S·u + (Ω + ¾ ω) × u].

Since κ∗d/dt(κ∗u̇) = u̇ + M∗u̇ and 6πμaτ = (9/2) m_f, the negative mass 4 u̇ cancels to leave the
usual added mass, and one memory kernel √τ κ + τ M.
"""

from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow, rate_squared
from jaxparticles.flows.linear import AnyLinearFlow, NamedFlow
from jaxparticles.forces import terms
from jaxparticles.forces.base import SMALL, Extremes, Model
from jaxparticles.forces.local import Load, Local
from jaxparticles.forces.wake_models import WakeModel
from jaxparticles.history.memory import Kernel
from jaxparticles.kernels.memory import KernelSource, warn_if_inadmissible
from jaxparticles.kernels.steady import steady_flow_kernel
from jaxparticles.numerics.arrays import Numbers, known_value
from jaxparticles.numerics.products import Vector, apply

_ROUNDING = 1e-6


def quadratic_terms(at: Local, surface: terms.Surface) -> dict[str, Vector]:
    """m_f [(37/16) S·u + (Ω + ¾ ω) × u]. Of a bubble's, only the strain term is known."""
    strain = {"strain": terms.strain_force(at, surface)}
    if surface == terms.CLEAN:
        return strain
    return strain | {"rotation_lift": terms.rotation_lift(at), "spin_lift": terms.spin_lift(at)}


def _require_pure_strain(model: Model, flow: Flow) -> None:
    gradient = None
    if isinstance(flow, AnyLinearFlow):
        gradient = known_value(flow.gradient)
    if gradient is None and isinstance(flow, NamedFlow):
        gradient = NamedFlow(flow.name, 1.0).gradient
    if gradient is None or np.abs(gradient - gradient.T).max() > _ROUNDING * np.abs(gradient).max():
        raise InputError(
            f"For bubbles, '{model.name}' holds only in a linear flow known to be a pure strain, "
            "because the theory does not give their Ω × u term. Use 'composite' or 'first-order'."
        )


class SaffmanLimit(Model):
    """A model that needs Re_p ≪ ε."""

    @property
    def _has_lift(self) -> bool:
        return True

    def range_problems(self, run: Extremes) -> list[str]:
        problems = super().range_problems(run)
        if run.ratio > SMALL:
            problems.append(
                f"The slip Reynolds number reaches {run.ratio:.2g} times ε, but '{self.name}' "
                "assumes that it is much smaller than ε, so the lift is too high (by about a "
                "quarter where the two are equal). The 'composite' model corrects for this."
            )
        if run.correction > SMALL:
            problems.append(
                f"The flow's kernel grows until its correction to the drag is {run.correction:.2g} "
                "times the drag itself, and no longer small. Shorten the run or use smaller "
                "particles."
            )
        return problems


class _FlowKernel(SaffmanLimit, WakeModel):
    """A model whose history holds the flow's kernels: κ at first order, and M too at second.

    They exist in a steady linear flow. Any other takes the route along the path.
    """

    surrogate: KernelSource | None = eqx.field(default=None, kw_only=True)

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.surface.history_shape, self.order, surrogate=self.surrogate)

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        if isinstance(flow, AnyLinearFlow):
            warn_if_inadmissible(flow.gradient)
        elif self.surrogate is not None:
            raise InputError(
                f"A surrogate stands for the kernel of a steady linear flow, and cannot serve "
                f"{type(flow).__name__}. Leave it out."
            )
        return super().prepared(flow, bubbles)

    def _follows_wake(self, flow: Flow) -> bool:
        return not isinstance(flow, AnyLinearFlow)

    def in_loop(self) -> Self:
        return replace(self, surrogate=None)


class FirstOrder(_FlowKernel):
    """The force to first order in ε, −6πμa (u + √τ κ∗u̇), with τ = a²/ν.

    The kernel κ holds both Basset's history and Saffman's lift. There is no added mass, which is
    of second order. Outside steady linear flows, κ follows the gradient along the path.

    Args:
        surrogate: A `kernels.Surrogate`, to replace the quadrature for a linear flow's kernel.
        wake: Outside steady linear flows, how the wake's force is found: by "quadrature", or by
            the trained "surrogate", which costs a small part of that.
        resolution: Outside steady linear flows, how finely the wake is followed, from 0.5 to 4.
            The default is 1. Twice that costs about thirty times as much.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "stokes" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.FirstOrder().name
        'first-order'
    """

    name: ClassVar[str] = "first-order"
    order: ClassVar[int] = 1
    history_alone: ClassVar[bool] = True

    def force(self, at: Local) -> Load:
        # A bubble's exact still-fluid force includes its added mass.
        return Load(
            drag=terms.stokes_drag(at.body, self.surface),
            inertia=terms.ADDED_MASS if self.surface == terms.CLEAN else 0.0,
            history=terms.history(at.body, self.surface),
        )


class _SecondOrderTerms(SaffmanLimit):
    torque: str = eqx.field(default="second-order", kw_only=True, static=True)

    def force(self, at: Local) -> Load:
        return Load(
            drag=terms.stokes_drag(at.body, self.surface),
            inertia=terms.ADDED_MASS,
            history=terms.history(at.body, self.surface),
            terms=quadratic_terms(at, self.surface),
        )

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        if bubbles:
            _require_pure_strain(self, flow)
        return super().prepared(flow, bubbles)


class SecondOrder(_SecondOrderTerms, _FlowKernel):
    """The complete force and torque of Candelier, Mehaddi, Mehlig & Magnaudet (2023).

    The paper gives them in a steady linear flow. In any other, the outer flow follows the gradient
    along the path. That goes beyond the paper; resolved simulations confirm it in a changing
    strain and in a changing rotation.

    Args:
        surrogate: A `kernels.Surrogate`, to replace the quadrature for a linear flow's kernel.
        wake: Outside steady linear flows, how the wake's force is found: by "quadrature", or by
            the trained "surrogate", which costs a small part of that.
        resolution: Outside steady linear flows, how finely the wake is followed, from 0.5 to 4.
            The default is 1. Twice that costs about thirty times as much.
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "second-order" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.SecondOrder(torque="stokes").name
        'second-order'
    """

    name: ClassVar[str] = "second-order"
    order: ClassVar[int] = 2


class ShortTime(_SecondOrderTerms):
    """The second-order force soon after a release, for t ≪ 1/s, in any flow.

    It has Basset's kernel and the terms in the local gradient, but not Saffman's lift.

    Args:
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "second-order" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.ShortTime().name
        'short-time'
    """

    name: ClassVar[str] = "short-time"

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.surface.history_shape)

    def range_problems(self, run: Extremes) -> list[str]:
        problems = super().range_problems(run)
        if run.strain > SMALL:
            problems.append(
                f"The run lasts {run.strain:.2g} flow times 1/s, but 'short-time' holds only for "
                "t ≪ 1/s: it misses Saffman's lift. Use 'second-order'."
            )
        return problems


class Steady(_SecondOrderTerms):
    """The second-order force long after a release, for t ≫ 1/s, in a steady linear flow.

    The kernel κ is at its limit, and there is no term in u̇.

    Args:
        forces: Functions `force(particle)` of your own, each returning a force in N.
        torque: "second-order" by default. The choices are "stokes", "second-order" and
            "feuillebois-lasek".

    Example:
        >>> jp.models.Steady().name
        'steady'
    """

    name: ClassVar[str] = "steady"
    stiff_terms: ClassVar[bool] = True

    _limit: Numbers = eqx.field(default=None, kw_only=True, repr=False)
    _rate_squared: Numbers = eqx.field(default=None, kw_only=True, repr=False)

    def force(self, at: Local) -> Load:
        history = terms.history(at.body, self.surface)
        limit = self._limit.reshape(3, 3, *[1] * (at.slip.ndim - 1))
        once = apply(limit, at.slip)
        outer = {
            "first_order_kernel": -history.first * once,
            "second_order_kernel": -history.second * apply(limit, once),
        }
        return Load(
            drag=terms.stokes_drag(at.body, self.surface),
            terms=outer | quadratic_terms(at, self.surface),
        )

    def prepared(self, flow: Flow, bubbles: bool) -> Self:
        if not isinstance(flow, AnyLinearFlow):
            raise InputError(
                f"The '{self.name}' model needs a steady linear flow, not {type(flow).__name__}. "
                "Use LinearFlow or a named flow, or 'second-order', which holds in any flow."
            )
        warn_if_inadmissible(flow.gradient)
        return replace(
            super().prepared(flow, bubbles),
            _limit=steady_flow_kernel(flow),
            _rate_squared=rate_squared(flow.gradient),
        )

    def range_problems(self, run: Extremes) -> list[str]:
        limit, squared = known_value(self._limit), known_value(self._rate_squared)
        if limit is not None and squared:
            # Near planar strain the limit is large, however small ε is.
            run = run._replace(correction=run.epsilon * np.abs(limit).max() / squared**0.25)
        problems = super().range_problems(run)
        if 0 < run.strain < 1:
            problems.append(
                f"The run lasts {run.strain:.2g} flow times 1/s, but 'steady' holds only for "
                "t ≫ 1/s. Use 'second-order'."
            )
        return problems
