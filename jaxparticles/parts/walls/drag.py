"""The rise of a sphere's drag near a wall, which is taken as its tangent plane."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxparticles.forces.state import LinearForce
from jaxparticles.numerics.arrays import known_value, without_derivative
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.numerics.products import Matrix, apply, materialised, solve, stack
from jaxparticles.scheme.noise import Mobility
from jaxparticles.scheme.part import Now, Part
from jaxparticles.scheme.preview import Preview
from jaxparticles.walls import Walls, along, gaps

_FAR = 1000  # radii, beyond which a surface is not searched for. It would add 0.1% there.
_MOST_APPROACH = 0.25  # of the gap, in a step. Adams-Bashforth is unstable past 0.3.


def towards(nearness: Array) -> Array:
    """Brenner's (1961) factor, less one, to 0.1% of the factor. `nearness` is radius over gap.

    The form is Cox and Brenner's limit of a thin gap, with a constant that fades to give 9/8
    far away. The last term is fitted to the series in between.
    """
    x, fading = nearness / (1 + nearness), 0.02872 * nearness / (nearness + 0.3829)
    return nearness + jnp.log1p(nearness) / 5 - fading + 0.065 * x**2 * (1 - x)


def alongside(nearness: Array) -> Array:
    """Faxén's factor, less one: his first terms, joined to O'Neill's logarithm for a thin gap.

    The term in x⁴ is fitted to O'Neill's (1964) values in between.
    """
    x = nearness / (1 + nearness)
    logarithm = (8 / 15 + 0.075 * x**4 * (1 - x)) * jnp.log1p(nearness)
    return logarithm + x * (0.02917 + x * (0.04974 - 0.1246 * x))


def _excess(nearness: Float[Array, "wall n"], normals: Float[Array, "wall 3 n"]) -> Matrix:
    """The resistance that the walls add, each as if it were alone, over that in open fluid."""
    parallel = alongside(nearness)
    scaled = (towards(nearness) - parallel)[:, None] * normals
    identity = np.eye(3, dtype=normals.dtype)[..., None]
    dyads = (scaled[i][:, None] * normals[i] for i in range(len(normals)))
    return sum(dyads, parallel.sum(axis=0) * identity)


def _mobility(excess: Matrix) -> Matrix:
    identity = np.eye(3, dtype=excess.dtype)[..., None]
    return stack(*(solve(excess + identity, axis + 0 * excess[0]) for axis in identity))


@jit_afresh
def _settling_rate(run: Preview) -> Array:
    """The most radii that a particle settles by in a second."""
    at, load = run.at_rest()
    pull = abs(at.body.density_ratio - 1) * jnp.linalg.norm(at.fluid.gravity)
    return (pull / load.drag / at.body.radius).max()


class WallDrag(Part):
    """Its state is the normals, and how much of a gap the next step would close."""

    name: ClassVar[str] = "wall_drag"

    walls: Walls
    gives_mobility: bool = eqx.field(static=True)

    def loaded(self, now: Now) -> None:
        at, problem = now.at, now.tile.problem
        gap, normals = gaps(self.walls, at.position, at.body.radius, _FAR * at.body.radius)
        gap = jnp.maximum(gap, 0) + jnp.stack([wall.roughness for wall in self.walls])[:, None]
        is_surface = np.array([[wall.surface is not None] for wall in self.walls])
        nearness = jnp.where(is_surface & ~normals.any(axis=1), 0, at.body.radius / gap)
        excess = materialised(_excess(nearness, normals))
        resistance = problem.model.force(at).drag * excess
        now.forces[self.name] = LinearForce(at.slip, -apply(resistance, at.slip), resistance)
        now.notes[self.name] = gap, normals
        if not self.gives_mobility:
            return
        # With R the resistance and M its inverse, ∇·M = −M Σ (∂R/∂gap) M n.
        mobility = _mobility(excess)
        slopes = (jax.jvp(f, (nearness,), (-nearness / gap,))[1] for f in (towards, alongside))
        normal, parallel = slopes
        pulled = jax.vmap(apply, (None, 0))(mobility, normals)
        change = parallel[:, None] * pulled
        change += ((normal - parallel) * along(normals, pulled))[:, None] * normals
        before = now.parts.get(self.name, {"normals": normals})["normals"]
        turn = mobility - _mobility(_excess(nearness, before))
        now.mobility = Mobility(mobility, -apply(mobility, change.sum(axis=0)), turn)

    def finished(self, now: Now) -> None:
        (gap, normals), velocity = now.notes[self.name], now.at.flow.velocity + now.at.slip
        approach = (-along(normals, velocity) * now.tile.problem.dt / gap).max(axis=0)
        now.parts[self.name] = {"normals": normals, "approach": approach}

    def released(self, now: Now) -> None:
        self.loaded(now)
        self.finished(now)

    def monitored(self, state: dict, elapsed: Array | float) -> dict[str, Array]:
        # The first steps are far shorter than dt.
        return {"wall_approach": state["approach"] * jnp.minimum(elapsed, 1)}

    def error(self, state: dict, peaks: dict[str, Array], distance: Array) -> Array:
        """A step that jumps the last of a gap misses the drag there, and looks smooth."""
        return 0.01 * jnp.clip(peaks["wall_approach"] - _MOST_APPROACH, 0, 1)

    def resolves(self, run: Preview, step: float) -> bool:
        rate = known_value(_settling_rate(without_derivative(run._replace(flow=None, walls=()))))
        return rate is None or not rate * step > _MOST_APPROACH
