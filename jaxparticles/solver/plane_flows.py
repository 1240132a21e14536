"""A warning for data on a plane, which say nothing of where gravity takes the particles."""

from collections.abc import Iterator

import numpy as np

from jaxparticles.errors import RangeWarning
from jaxparticles.flows.base import Flow
from jaxparticles.flows.grid.flow import GridFlow
from jaxparticles.flows.grid.walled import WalledGrid
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.flows.series import GridSeries
from jaxparticles.numerics.arrays import is_traced, known_value
from jaxparticles.solver.plan import Plan
from jaxparticles.walls import Wall

_NOTICED = 10  # a drift, in radii


def _is_plane(flow: Flow) -> bool:
    if isinstance(flow, MeshFlow):
        return flow.points.shape[1] == 2
    grid = flow.grid if isinstance(flow, WalledGrid) else flow
    return isinstance(grid, GridFlow | GridSeries) and len(grid.axes) == 2


def _may_stop(wall: Wall, sign: float) -> bool:
    """Whether a wall may lie in the way of a drift along z."""
    if (normal := known_value(wall.normal)) is not None:
        return bool(sign * normal[2] < 0)
    return wall.surface is None or not wall.surface.is_planar


def plane_doubts(plan: Plan) -> Iterator[Warning]:
    """Before a run: warn if particles will rise or sink out of a plane, with nothing to end it."""
    problem, fluid, particles = plan.problem, plan.problem.fluid, plan.particles
    given = fluid.gravity, fluid.density, fluid.viscosity, particles.radius, particles.density
    if is_traced(given) or not any(map(_is_plane, problem.flow._terms())):
        return
    gravity, density, viscosity, radius, own = (np.asarray(known_value(v), float) for v in given)
    duration = plan.timing.end - plan.timing.start
    weight = (own - density) * gravity[2]
    time = np.minimum(2 * radius**2 / (9 * viscosity), duration / (2 * own + density))
    drift, radius = np.broadcast_arrays(np.ravel(weight * time * duration), np.ravel(radius))
    walls = [wall for part in problem.parts for wall in part.boundaries]
    for sign in (1, -1):
        is_noticed = (sign * drift > _NOTICED * radius).any()
        if is_noticed and not any(_may_stop(wall, sign) for wall in walls):
            yield RangeWarning(
                "The flow is known on one plane and taken to be the same at every z, with no "
                f"surface or bottom. Gravity may carry particles {(sign * drift).max():.2g} m "
                f"along {'+' if sign > 0 else '-'}z. Add a wall across z, use a 3-D flow, or "
                "leave out gravity along z. In a vertical plane, gravity is along -y."
            )
            return
