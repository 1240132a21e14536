"""A small run of each kind that has a closed form, for `jaxparticles check`."""

from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.constants import Boltzmann
from scipy.special import erfcx

from jaxparticles import flows
from jaxparticles.diffusion import Diffusion
from jaxparticles.flows.mesh.flow import MeshFlow
from jaxparticles.matter import Fluid, Spheres
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.solver.compiled import in_tiles, plain_run
from jaxparticles.solver.options import Options
from jaxparticles.solver.plan import make_plan
from jaxparticles.solver.simulate import simulate
from jaxparticles.walls import Wall

STEPS = 256
_TIMES, _DENSITY = np.linspace(0, 1, 3), 2.0
_FLUID = Fluid(1.0, 1.0, (0, 0, -1.0))


class Trial(NamedTuple):
    """`run` gives what should be `exact`, and then more numbers, which the CPU must confirm."""

    run: Callable[[], tuple[Numbers, Numbers]]
    exact: np.ndarray
    allowed: float = 1e-5  # of the step, or of the formula


def _cloud(count: int, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    position = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3))
    return np.linspace(0.2, 0.4, count), position.astype(np.float32).astype(dtype)


def _swirl(x: Array, t: Array) -> Array:
    """It is the same at every height, and so leaves the settling alone."""
    return 0.1 * jnp.array([jnp.sin(x[1] + t), jnp.cos(x[0]), 0.0])


def _settling(radius: np.ndarray) -> np.ndarray:
    """The velocity at the end, by Boussinesq's solution for a fall from rest."""
    mass, drag = _DENSITY + 0.5, 4.5 / radius**2
    root = np.sqrt((drag * radius) ** 2 - 4 * mass * drag + 0j)
    p, q = ((drag * radius + side * root) / (2 * mass) for side in (1, -1))
    return (1 - _DENSITY) / drag * (1 + (q * erfcx(p) - p * erfcx(q)) / (p - q)).real


def history(count: int, dtype: type) -> Trial:
    radius, position = _cloud(count, dtype)

    def run() -> tuple[Numbers, Numbers]:
        given = flows.AnalyticFlow(_swirl), _FLUID, Spheres(radius, _DENSITY, position), _TIMES
        result = simulate(*given, model="maxey-riley", dt=1 / STEPS)
        return result.velocity[:, -1, 2], result.position

    return Trial(run, _settling(radius))


def one_tile(count: int, dtype: type, blocked: bool) -> Trial:
    """The same run with no work on the host, so that the two ways to step can be timed."""
    radius, position = _cloud(count, dtype)
    given = flows.AnalyticFlow(_swirl), _FLUID, Spheres(radius, _DENSITY, position), _TIMES
    plan = make_plan(*given, Options(model="maxey-riley", dt=1 / STEPS))
    inputs = jax.device_put((plan.initial(), plan.schedule(np.arange(count))))
    loop = partial(plain_run, blocked=blocked)

    @jax.jit
    def run(*inputs: PyTree) -> tuple[Numbers, Numbers]:
        outputs = in_tiles(loop, plan.timing.chunks, count, plan.problem, *inputs).outputs
        return outputs["slip"][:, -1, 2], outputs["position"]

    return Trial(partial(run, *inputs), _settling(radius))


def grid(count: int, dtype: type) -> Trial:
    """Neutral spheres go round with a fluid that turns ever faster."""
    radius, position = _cloud(count, dtype)
    nodes, times = np.linspace(-1, 1, 8), np.linspace(0, 1.5, 4)
    t, x, y, _ = np.meshgrid(times, nodes, nodes, nodes, indexing="ij")
    flow = flows.GridFlow([nodes] * 3, np.stack([-t * y, t * x, 0 * t], axis=-1), times)

    def run() -> tuple[Numbers, Numbers]:
        spheres = Spheres(radius, 1.0, position)
        result = simulate(flow, _FLUID, spheres, _TIMES, model="maxey-riley", dt=1 / STEPS)
        return result.position[:, -1, 0], result.position

    return Trial(run, np.cos(0.5) * position[:, 0] - np.sin(0.5) * position[:, 1])


def walls(count: int, dtype: type) -> Trial:
    """Spheres under Stokes's drag rebound from a wall, and stick to a floor at a known time."""
    radius, landing, density, gap = _cloud(count, dtype)[0], 0.8, 30.0, 0.1
    relaxation = 2 / 9 * density * radius**2
    reach = relaxation * -np.expm1(-landing / relaxation)
    fall = (1 - 1 / density) * relaxation * (landing - reach)
    position = np.stack([radius + gap, 0 * radius, radius + fall], axis=1).astype(dtype)
    both = [Wall((0, 0, 0), (1, 0, 0), restitution=0.5), Wall((0, 0, 0), (0, 0, 1))]

    def run() -> tuple[Numbers, Numbers]:
        given = flows.shear(0.0), _FLUID, Spheres(radius, density, position, (-1, 0, 0)), _TIMES
        result = simulate(*given, model="stokes", walls=both, dt=1 / STEPS)
        landed = np.asarray(result.stop_position)
        return landed[:, 0], landed

    return Trial(run, radius + 0.5 * (reach - gap), 1e-4)


def mesh(count: int, dtype: type) -> Trial:
    """Spheres settle through a shear in a cube of six tetrahedra, and stick to its floor."""
    radius, position = _cloud(count, dtype)
    corners = 2.0 * np.indices((2, 2, 2)).reshape(3, 8).T - 1
    cells = [np.cumsum([0, *edges]) for edges in permutations((1, 2, 4))]
    flow = MeshFlow(corners, cells, np.outer(corners[:, 0], [0, 0.5, 0]))
    boundary, speed = [flow.wall()], 2.0
    density = 1 + 4.5 * speed / radius**2
    spheres = Spheres(radius, density, position, (0, 0, -speed))

    def run() -> tuple[Numbers, Numbers]:
        given = flow, _FLUID, spheres, _TIMES
        result = simulate(*given, model="stokes", walls=boundary, dt=1 / STEPS)
        landed = np.asarray(result.stop_position)
        return landed[:, 1], landed

    x, y, z = position.T
    return Trial(run, y + 0.5 * x * (z + 1 - radius) / speed, 1e-4)


def diffusion(count: int, dtype: type) -> Trial:
    """Along a wall that reflects them, spheres spread by 2Dt. Few of them give a rough mean."""
    radius, diffusivity, times = 1e-4, 1e-5, np.linspace(0, 1, 65)
    position = _cloud(count, dtype)[1] * np.array([1, 1, 0], dtype)
    floor = [Wall((0, 0, -10 * radius), (0, 0, 1), restitution=1.0)]
    heat = Diffusion(temperature=6 * np.pi * radius * diffusivity / Boltzmann)

    def run() -> tuple[Numbers, Numbers]:
        given = flows.shear(0.0), _FLUID, Spheres(radius, _DENSITY, position), times
        result = simulate(*given, model="stokes", walls=floor, diffusion=heat, dt=1 / STEPS)
        moves = np.diff(np.asarray(result.position, float)[..., :2], axis=1)
        return np.mean(moves**2), result.position

    return Trial(run, np.array(2 * diffusivity * times[1]), 0.03)


def wake(count: int, dtype: type) -> Trial:
    """Spheres reach the speed of Schiller and Naumann's drag, which is a few per cent off."""
    position, reynolds = _cloud(count, dtype)[1], np.linspace(2, 20, count)
    radius = 0.1
    speed = reynolds / (2 * radius)
    weight = 4.5 / radius**2 * speed * (1 + 0.15 * reynolds**0.687)

    def run() -> tuple[Numbers, Numbers]:
        fluid = Fluid(1.0, 1.0, (0, 0, -weight[0]))
        spheres = Spheres(radius, 1 + weight / weight[0], position)
        given = flows.AnalyticFlow(_swirl), fluid, spheres, _TIMES
        result = simulate(*given, model="composite", dt=1 / STEPS)
        return result.velocity[:, -1, 2], result.position

    return Trial(run, -speed, 0.05)


def solved_flow(count: int, dtype: type) -> Trial:
    """Taylor and Green's vortices decay, which the particles' weak push hardly changes."""
    position = _cloud(count, dtype)[1] * 6
    x, y, _ = np.meshgrid(*[np.arange(8) * np.pi / 4] * 3, indexing="ij")
    field = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0 * x], axis=-1)
    flow = flows.NavierStokes(field, 2 * np.pi, parcel=1 / count)

    def run() -> tuple[Numbers, Numbers]:
        spheres = Spheres(0.2, _DENSITY, position)
        result = simulate(flow, _FLUID, spheres, _TIMES, model="maxey-riley", dt=1 / STEPS)
        assert result.carrier is not None
        return result.carrier.energy, result.position

    return Trial(run, np.exp(-4 * _TIMES) / 4, 1e-4)


def gradient(count: int, dtype: type) -> Trial:
    """A reverse sweep, by every input. The derivative by each radius is known."""
    radius, position = _cloud(count, dtype)

    def total(spheres: Spheres, fluid: Fluid) -> Array:
        given = flows.AnalyticFlow(_swirl), fluid, spheres, _TIMES
        return simulate(*given, model="maxey-riley", dt=1 / STEPS).velocity[:, -1, 2].sum()

    derivative = jax.jit(jax.grad(lambda inputs: total(*inputs)))

    def run() -> tuple[Numbers, Numbers]:
        found = derivative((Spheres(radius, _DENSITY, position), _FLUID))[0]
        return found.radius, found.slip

    return Trial(run, (_settling(radius + 1e-5) - _settling(radius - 1e-5)) / 2e-5)


HISTORY, SINGLE, BLOCKS = "history", "single steps", "blocks of steps"
TRIALS: dict[str, Callable[[int, type], Trial]] = {
    HISTORY: history,
    SINGLE: partial(one_tile, blocked=False),
    BLOCKS: partial(one_tile, blocked=True),
    "grid": grid,
    "walls": walls,
    "mesh": mesh,
    "diffusion": diffusion,
    "wake": wake,
    "solved flow": solved_flow,
    "gradient": gradient,
}
