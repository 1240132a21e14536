"""The init/step pair beneath `simulate`, for a time loop of your own."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import InputError
from jaxparticles.flows.base import Flow
from jaxparticles.forces.base import Model
from jaxparticles.history.coefficients import node_time
from jaxparticles.matter import Fluid, Particles
from jaxparticles.numerics.arrays import Numbers, at_full_precision
from jaxparticles.numerics.functions import Fingerprint
from jaxparticles.scheme.outputs import MOTION, Layout
from jaxparticles.scheme.state import InitialConditions, Problem, State, Tile
from jaxparticles.scheme.step import start, take_steps
from jaxparticles.solver import layout
from jaxparticles.solver.accuracy import settled
from jaxparticles.solver.options import DEFAULT_ORDER, Options, PropertiesGiven, Record
from jaxparticles.solver.plan import make_plan
from jaxparticles.solver.recording import Recording
from jaxparticles.solver.report import check_history, unusable
from jaxparticles.solver.windows import in_one_window
from jaxparticles.walls import Wall


def _copied(leaf: Numbers) -> Numbers:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


class StepperState(eqx.Module):
    """The ensemble after some steps of a `Stepper`. Its size does not grow with them.

    Attributes:
        step: The number of steps taken.
        time: The time, in s.
        position: The centres, in m, as (particle, 3).
        velocity: The velocities, in m/s.
        slip: The velocities relative to the fluid, in m/s.
        spin: The angular velocities, in rad/s.
        recorded: The arrays of `record` and `properties`, by name, each as (particle, ...).

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> state = jp.Stepper(jp.flows.shear(), water, bead, 0.0, 1.0, model="stokes").init()
        >>> int(state.step), state.position.shape
        (0, (1, 3))
    """

    step: Int[Array, ""]
    time: Float[Array, ""]
    position: Float[Array, "particle 3"]
    velocity: Float[Array, "particle 3"]
    slip: Float[Array, "particle 3"]
    spin: Float[Array, "particle 3"]
    recorded: dict[str, Array]
    _inner: State = eqx.field(repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)


class Stepper(eqx.Module):
    """Take the steps of `simulate` one at a time, in a time loop of your own.

    The history is fitted up to `end`, so any step past it gives NaN. A stepper gives no statuses
    and no warnings about the theory's range.

    Args:
        flow: The undisturbed flow.
        fluid: The fluid's density and viscosity, and gravity.
        particles: `Spheres`, `Bubbles` or `Tracers`, which are all released at `start`.
        start: The time of the release, in s.
        end: The time that the last step reaches, in s.
        model: The force model, as in `simulate`.
        walls: `Wall` objects. A particle that sticks to one stays there, with no velocity, and
            with NaN for everything else.
        diffusion: A `Diffusion`, for Brownian motion or an eddy diffusivity.
        collisions: It must be None. Only `simulate` can make room for contacts as they come.
        dt: The largest time step, in s. The first steps are much shorter.
        tolerance: The relative error allowed in the history kernel, as in `simulate`.
        order: The order of the steps, 4 or 5, as in `simulate`.
        accuracy: The error to choose those three for, as in `simulate`.
        record: What each state holds in `recorded`, as in `simulate`.
        properties: The numbers that each particle carries, as in `simulate`.
        like: Under `jit` or `vmap`, a concrete linear flow close to the traced one.

    Attributes:
        steps: The number of steps that lead from `start` to `end`.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> stepper = jp.Stepper(jp.flows.shear(), water, bead, 0.0, 1.0, model="stokes")
        >>> state = stepper.init()
        >>> for _ in range(stepper.steps):
        ...     state = stepper.step(state)
        >>> print(f"{state.time:.1f} s, {state.velocity[0, 2]:.2e} m/s")
        1.0 s, -1.31e-03 m/s
    """

    steps: int = eqx.field(static=True)
    _start: Numbers = eqx.field(repr=False)
    _problem: Problem = eqx.field(repr=False)
    _initial: InitialConditions = eqx.field(repr=False)
    _recording: Recording = eqx.field(repr=False)

    def __init__(
        self,
        flow: Flow,
        fluid: Fluid,
        particles: Particles,
        start: float,
        end: float,
        *,
        model: str | Model,
        walls: Sequence[Wall] | None = None,
        diffusion: Diffusion | None = None,
        collisions: Collisions | None = None,
        dt: float | None = None,
        tolerance: float | None = None,
        order: int = DEFAULT_ORDER,
        accuracy: float | None = None,
        record: Record | None = None,
        properties: PropertiesGiven | None = None,
        like: Flow | None = None,
    ) -> None:
        options = Options.among(locals())
        if isinstance(particles, Particles) and particles.release is not None:
            raise InputError("A Stepper releases all particles at the start: use simulate.")
        if collisions is not None:
            raise InputError(
                "A Stepper cannot make room for collisions as they come: use simulate."
            )
        given = flow, fluid, particles, [start, end]
        plan = make_plan(*given, settled(*given, options))
        layout.require_precision(plan.dtype, layout.platform_of(None))
        check_history(plan)
        plan = in_one_window(plan)
        initial = plan.initial()
        initial = initial._replace(
            position=jnp.where(
                at_full_precision(unusable)(plan, initial), jnp.nan, initial.position
            )
        )
        self.steps, self._problem, self._recording = plan.timing.steps, plan.problem, plan.recording
        if plan.problem.fingerprint is not None:
            # Users' classes are traced only at the first step, and may have changed by then.
            self._problem = plan.problem._replace(fingerprint=Fingerprint(object()))
        # Copies, since NumPy's arrays can be changed in place.
        self._problem = jax.tree.map(_copied, self._problem)
        self._start = np.asarray(plan.clocks.start, plan.dtype)
        self._initial = jax.tree.map(
            lambda values: jnp.broadcast_to(values, (*values.shape[:-1], particles.count)), initial
        )

    def _visible(self, step: Array, inner: State, layout: Layout, rows: Array) -> StepperState:
        """From the outputs of a node, as (row, particle)."""
        outputs = layout.split(rows.T[:, None])
        if inner.halt is not None:
            rest: dict = {"position": inner.halt.position.T[:, None], "velocity": 0}
            for name, values in outputs.items():
                is_free = inner.halt.is_free.reshape(-1, *[1] * (values.ndim - 1))
                outputs[name] = jnp.where(is_free, values, rest.get(name, jnp.nan))
        outputs = jax.tree.map(
            lambda values: jnp.where(step <= self.steps, values, jnp.nan), outputs
        )
        time = self._start + self._problem.dt * node_time(self._problem.multistep, step)
        recorded = self._recording.recorded(
            outputs, time[None, None], self._initial, self._problem.fluid
        )
        motion, recorded = jax.tree.map(lambda v: v[:, 0], ([outputs[k] for k in MOTION], recorded))
        return StepperState(step, time, *motion, recorded, inner, layout)  # type: ignore[call-arg,arg-type]

    @eqx.filter_jit
    @at_full_precision
    def init(self) -> StepperState:
        """Return the state at the release."""
        inner, node = start(Tile.of(self._problem, self._initial))
        rows = jnp.concatenate(node.rows.outputs)
        return self._visible(jnp.zeros((), jnp.int32), inner, node.layout, rows)

    @eqx.filter_jit
    @at_full_precision
    def step(self, state: StepperState) -> StepperState:
        """Return the state one step after `state`. Changing its public arrays has no effect."""
        tile, step = Tile.of(self._problem, self._initial), state.step + 1
        inner, _, rows = take_steps(tile, state._inner, step[None])
        return self._visible(step, inner, state._layout, jnp.hstack(rows.outputs)[0])
