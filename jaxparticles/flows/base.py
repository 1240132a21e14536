"""What the solver asks of a carrier flow."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxparticles.errors import InputError, unknown
from jaxparticles.numerics.arrays import Numbers, at_full_precision
from jaxparticles.numerics.products import Vector, stack
from jaxparticles.numerics.slabs import AnyMesh
from jaxparticles.status import Status
from jaxparticles.walls import Walls


class FlowSample(NamedTuple):
    """The undisturbed flow at one point. `gradient[i, j]` is ∂U_i/∂x_j."""

    velocity: Float[Array, "3"]
    gradient: Float[Array, "3 3"]
    acceleration: Float[Array, "3"]  # DU/Dt


class Partials(NamedTuple):
    """The same, with the gradient in columns, which the solver need not take apart."""

    velocity: Float[Array, "3"]
    along_x: Float[Array, "3"]
    along_y: Float[Array, "3"]
    along_z: Float[Array, "3"]
    acceleration: Float[Array, "3"]


@at_full_precision
def differentiate(function: Callable[[Array, Array], Array], x: Array, t: Array) -> Partials:
    velocity, derivative = jax.linearize(function, x, t)
    x_axis, y_axis, z_axis = (
        derivative(axis, jnp.zeros_like(t)) for axis in np.eye(3, dtype=x.dtype)
    )
    return Partials(velocity, x_axis, y_axis, z_axis, derivative(velocity, jnp.ones_like(t)))


@at_full_precision
def at_points(function: Callable, position: Vector, time: Array) -> PyTree:
    """Map a function of one point over the particles; a shared time stays shared.

    Vectors go in and come out entry by entry. XLA then cancels the stacking and slicing in the
    function, which would keep its loops from being vectorised.
    """

    def entries(x: Array, y: Array, z: Array, t: Array) -> PyTree:
        return jax.tree.map(lambda v: list(v) if v.ndim else v, function(jnp.stack([x, y, z]), t))

    shared = len(time) == 1
    mapped: Callable = jax.vmap(entries, (0, 0, 0, None if shared else 0))
    return jax.tree.map(
        lambda v: stack(*v) if isinstance(v, list) else v,
        mapped(*position, time[0] if shared else time),
        is_leaf=lambda v: isinstance(v, list),
    )


def rate_squared(gradient: Numbers) -> Numbers:
    """s² = A:A, a smooth measure of the gradient. Components come first."""
    return sum(gradient[i, j] ** 2 for i in range(3) for j in range(3))


class Flow(eqx.Module):
    """The base class of carrier flows. Subclass it for a flow with a domain or a time scale.

    A subclass needs only `__call__`, written with `jax.numpy`: the derivatives come from
    automatic differentiation. Where the flow is undefined it returns NaN, and `status` says why.
    Its fields are its parameters, which can be differentiated and fitted. Two flows that are
    given in advance can be added with `+`.

    Example:
        >>> class Channel(jp.flows.Flow):
        ...     speed: float
        ...
        ...     def __call__(self, x, t):
        ...         return jnp.array([self.speed * (1 - x[2] ** 2), 0.0, 0.0])
        >>> print(Channel(2.0).sample(jnp.array([0, 0, 0.5]), jnp.array(0.0)).gradient[0, 2])
        -2.0
    """

    _gradient_is_constant: ClassVar[bool] = False  # the same everywhere and at all times
    _is_solved: ClassVar[bool] = False  # known only as a run goes
    _is_streamed: ClassVar[bool] = False  # read from files, a window of time at once
    # Set by the module that holds the sum of flows, since that is itself a flow.
    _sum_of: ClassVar[Callable[[tuple["Flow", ...]], "Flow"]]

    @abstractmethod
    def __call__(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Float[Array, "3"]:
        """The velocity, in m/s, at the point `x` (m) and the time `t` (s)."""

    def partials(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Partials:
        """Like `sample`, but with the gradient in columns. Override it to give exact derivatives.

        Args:
            x: The position in m, with shape (3,).
            t: The time in s, as an array of shape ().

        Returns:
            The `velocity` in m/s, its derivatives `along_x`, `along_y` and `along_z` in 1/s, and
            the `acceleration` DU/Dt in m/s².

        Example:
            >>> print(jp.flows.shear(2.0).partials(jnp.zeros(3), jnp.array(0.0)).along_z)
            [2. 0. 0.]
        """
        return differentiate(self.__call__, x, t)

    def sample(self, x: Float[Array, "3"], t: Float[Array, ""]) -> FlowSample:
        """The flow and its derivatives at one point.

        Args:
            x: The position in m, with shape (3,).
            t: The time in s, as an array of shape ().

        Returns:
            The `velocity` in m/s, the `gradient` ∂U_i/∂x_j in 1/s and the `acceleration` DU/Dt in
            m/s².

        Example:
            >>> sample = jp.flows.rotation(2.0).sample(jnp.array([1.0, 0, 0]), jnp.array(0.0))
            >>> print(sample.acceleration[0])
            -4.0
        """
        velocity, *columns, acceleration = self.partials(x, t)
        return FlowSample(velocity, jnp.stack(columns, 1), acceleration)

    def sample_particles(self, position: Vector, time: Array) -> FlowSample:
        """Like `sample`, but at n points at once, in the layout that the solver uses.

        Args:
            position: The positions in m, with shape (3, n).
            time: The time in s: (1,) for all the points, or (n,).

        Returns:
            What `sample` gives, with the axis of points last.

        Example:
            >>> jp.flows.abc().sample_particles(jnp.zeros((3, 5)), jnp.zeros(1)).gradient.shape
            (3, 3, 5)
        """
        velocity, *columns, acceleration = at_points(self.partials, position, time)
        return FlowSample(velocity, stack(*columns).swapaxes(0, 1), acceleration)

    def status(self, x: Float[Array, "3"], t: Float[Array, ""]) -> Int[Array, ""]:
        """Whether the flow is defined at a finite point.

        Args:
            x: The position in m, with shape (3,).
            t: The time in s, as an array of shape ().

        Returns:
            The number of a `Status`: `OK`, or the reason why the flow is undefined there.

        Example:
            >>> in_the_air = jp.flows.water_wave().status(jnp.array([0, 0, 1.0]), jnp.array(0.0))
            >>> jp.Status(int(in_the_air)).name
            'LEFT_DOMAIN'
        """
        return jnp.asarray(Status.OK.value, jnp.int32)

    def time_scale(self) -> float | None:
        """The shortest time in which the flow changes anywhere, if the flow knows it.

        Returns:
            That time in s, which limits the default step. That step also samples the flow at the
            particles, so None is a safe answer.

        Example:
            >>> jp.flows.taylor_green(amplitude=0.1, wavenumber=50.0).time_scale()
            0.2
        """
        return None

    def __add__(self, other: "Flow") -> "Flow":
        if not isinstance(other, Flow):
            return NotImplemented
        if self._is_solved or other._is_solved:
            raise InputError(
                "A NavierStokes flow is solved, and would not feel a flow that is added to it. "
                "Add a uniform or a periodic velocity to its field instead."
            )
        return Flow._sum_of(self._terms() + other._terms())

    def __radd__(self, other: object) -> "Flow":
        """For `sum`, which starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    # The rest is what the solver asks. The answers here suit any flow that knows no better.

    def _terms(self) -> tuple["Flow", ...]:
        """The flows of which this one is the sum."""
        return (self,)

    def _map(self, function: Callable[["Flow"], "Flow"]) -> "Flow":
        """The flow with `function` applied to each of its terms."""
        return function(self)

    def _during(self, first: float, last: float) -> "Flow":
        """The flow in a form that JAX can trace, for use between two times."""
        return self._map(lambda term: term._during(first, last) if term._is_streamed else term)

    def _restarted(self, start: float) -> tuple["Flow", float]:
        """A flow and a time near zero, from which it moves as this one does from `start`.

        That lets float32 resolve a late run. It is worked out in float64, which needs concrete
        numbers and a known formula. So a user's subclass keeps its clock.
        """
        return self, start

    def _clocks(self, start: float) -> list[tuple["Flow", float]]:
        """Each term that may suffer from a coarse clock, and what its clock reads at `start`."""
        return [(self, start)]

    def _crossing_rate(self, drift: np.ndarray) -> float | None:
        """The most cells or snapshots that a particle with this slip can pass in a second."""
        return None

    def _frozen(self, dtype: np.dtype) -> "Flow":
        """The flow with any function of the user's own as it behaves now."""
        return self

    def _on(self, mesh: AnyMesh | None) -> "Flow":
        """The flow on a run's devices. What they are to share out is marked as `Slabs`."""
        return self

    def _at_points(self, function: Callable, position: Vector, time: Array) -> PyTree:
        """`function(flow, x, t)` at each particle. It may read the flow only at its own point."""
        return at_points(partial(function, self), position, time)

    def _up_to(self, walls: Walls) -> "Flow":
        """The flow, continued up to these walls where its data end just short of them."""
        return self._map(lambda term: term if term is self else term._up_to(walls))

    def _stopped_short(self, old: Vector, new: Vector, time: Array) -> Vector:
        """The end of a move; or a point on the way at which the flow is undefined."""
        return new

    def _check_release(self, position: np.ndarray, radius: Numbers) -> None:
        """Refuse, or warn of, concrete positions of shape (n, 3) that do not suit the flow."""

    def _scalar_names(self) -> tuple[str, ...]:
        """The scalar fields that come with the flow."""
        return ()

    def _scalar(self, name: str, position: Vector, time: Array) -> tuple[Array, Vector]:
        """One of those fields at the particles, and its gradient."""
        if not self._scalar_names():
            raise InputError(f"The flow has no field '{name}'. Only a MeshFlow can have fields.")
        raise unknown("field", name, self._scalar_names())

    def _gradient_at(self, x: Float[Array, "3"], t: Float[Array, ""]) -> tuple[Array, Array]:
        """The velocity and the gradient, for callers that have no use for DU/Dt."""
        return self.sample(x, t)[:2]


def refuse_unsolved(flow: Flow, user: str) -> None:
    """For callers that would otherwise take a solved flow's first state as steady."""
    if flow._is_solved:
        raise InputError(
            f"{user} needs the flow at any time, and a NavierStokes flow is known only as a run "
            "solves it. Use a GridFlow of its snapshots, or take derivatives of simulate."
        )
