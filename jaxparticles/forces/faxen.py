"""Faxén's terms, which account for the curvature of the flow across a rigid sphere.

Drag and history act on u − a²∇²U/6, so the scheme steps that in place of the slip u.
"""

from typing import ClassVar

import jax
from jaxtyping import Array

from jaxparticles.flows.base import Flow
from jaxparticles.forces.local import Local, around
from jaxparticles.forces.state import AddedForce, ModelState, Step
from jaxparticles.forces.terms import ADDED_MASS, FAXEN_DRAG, FAXEN_MASS, laplacian
from jaxparticles.history.stepped import SteppedVector
from jaxparticles.numerics.products import Vector


def curvature(flow: Flow, at: Local) -> Vector:
    """a²∇²U."""
    return at.body.radius**2 * around(flow, at, laplacian)


class FaxenState(ModelState):
    """a²∇²U along the path, since the terms of inertia need its rate of change."""

    curvature: SteppedVector
    force_name: ClassVar[str] = "faxen"

    def advanced(self, at: Local, step: Step) -> tuple["FaxenState", AddedForce]:
        value = step.masked(curvature(step.flow, at))
        followed, rate = self.curvature.following(value, step.coeffs, step.dt)
        return FaxenState(followed), lambda at: ADDED_MASS * FAXEN_MASS * rate

    def slip_rate(self, step: Step) -> Vector:
        return FAXEN_DRAG * self.curvature.rate(step.coeffs, step.dt)

    def at_release(self, at: Local, flow: Flow) -> tuple[Vector, Vector]:
        def ahead(lag: Array) -> Vector:
            position = at.position + lag * (at.flow.velocity + at.slip)
            own = None if at.flow_time is None else at.flow_time + lag
            return curvature(
                flow, at._replace(position=position, time=at.time + lag, flow_time=own)
            )

        rate = jax.jacfwd(ahead)(0 * at.time[0])
        return ADDED_MASS * FAXEN_MASS * rate, FAXEN_DRAG * rate

    def slip(self, stepped: Vector) -> Vector:
        return stepped + FAXEN_DRAG * self.curvature.value

    def stored(self) -> dict[str, Array | SteppedVector]:
        return {"curvature": self.curvature}
