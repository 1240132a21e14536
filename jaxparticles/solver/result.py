"""What a run returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxparticles.collisions import CollisionEvents
from jaxparticles.errors import InputError
from jaxparticles.flows.turbulence.carrier import Carrier
from jaxparticles.numerics.arrays import Numbers, known_value, namespace
from jaxparticles.solver.variables import (
    COMPONENTS,
    FORMAT_VERSION,
    PER_PARTICLE,
    STOP_POSITION,
    WAKE,
    columns_in,
    coordinates_of,
)
from jaxparticles.status import Status
from jaxparticles.version import __version__

if TYPE_CHECKING:
    import xarray

_ONE_RUN = "to_xarray takes the result of one run, outside jit and vmap."


class Result(eqx.Module):
    """The tracks of a run, and what is needed to judge them.

    Tracks have the shape (particle, time, 3). They are NaN before a release and after a stop.
    The other arrays have one value for each particle.

    Attributes:
        time: The times of the saves, in s.
        position: The centres, in m.
        velocity: The velocities, in m/s.
        slip: The velocities relative to the fluid, in m/s.
        spin: The angular velocities, in rad/s.
        status: A `Status`, which says whether and why the particle stopped.
        stop_time: When it stopped, in s, or NaN if it did not.
        stop_position: Its centre at that time, in m, as (particle, 3); NaN if it did not stop.
        wall: The place in `walls` of the wall or outlet that stopped it, or −1. It is None for a
            file of deposits that was written before results held this.
        radius: The radius a, in m.
        density: The density, in kg/m³.
        epsilon: The largest ε = a√(s/ν) along the track, where s is the size of the gradient.
        reynolds: The largest slip Reynolds number a|u|/ν along the track.
        step_error: The estimated error of the steps, relative to the distance travelled. It knows
            nothing of a jet or a pulse that lies wholly between two steps.
        history_error: The error of the fitted history kernel, relative to its size; one number.
        dt: The largest time step that was taken, in s; one number.
        order: The order of the steps; one number.
        tolerance: The error that was allowed in the history kernel; one number.

    Example:
        >>> water = jp.Fluid(density=1000.0, viscosity=1e-3, gravity=(0, 0, -9.81))
        >>> bead = jp.Spheres(radius=2e-5, density=2500.0, position=np.zeros(3))
        >>> result = jp.simulate(jp.flows.shear(), water, bead, [0, 0.5, 1], model="stokes")
        >>> result.position.shape, jp.Status(int(result.status[0])).name
        ((1, 3, 3), 'OK')
    """

    time: Numbers
    position: Float[Array, "particle time 3"]
    velocity: Float[Array, "particle time 3"]
    slip: Float[Array, "particle time 3"]
    spin: Float[Array, "particle time 3"]
    status: Int[Array, " particle"]
    stop_time: Float[Array, " particle"]
    radius: Float[Array, " particle"]
    density: Float[Array, " particle"]
    epsilon: Float[Array, " particle"]
    reynolds: Float[Array, " particle"]
    step_error: Float[Array, " particle"]
    history_error: Numbers
    dt: Numbers
    stop_position: Float[Array, "particle 3"] | None = eqx.field(default=None, kw_only=True)
    wall: Int[Array, " particle"] | None = eqx.field(default=None, kw_only=True)
    order: Numbers = eqx.field(default=np.nan, kw_only=True)
    tolerance: Numbers = eqx.field(default=np.nan, kw_only=True)

    @property
    def ratio(self) -> Float[Array, " particle"]:
        """The slip Reynolds number over ε; infinite for a moving particle in a uniform flow."""
        xp = namespace(self.reynolds)
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.where(self.reynolds == 0, 0, self.reynolds / self.epsilon)

    @property
    def carrier(self) -> Carrier | None:
        """What a `NavierStokes` flow did during the run; None for any other flow."""
        return None

    @property
    def recorded(self) -> dict[str, Numbers]:
        """The arrays of `record` and `properties`, by name, each as (particle, time, ...)."""
        return {}

    @property
    def collisions(self) -> CollisionEvents | None:
        """The `time` and the `pair` of each contact, in a run with `collisions`; else None."""
        return None

    @property
    def species(self) -> Int[Array, " particle"] | None:
        """The species of each particle; None if the particles were given none."""
        return None

    def to_xarray(self) -> "xarray.Dataset":
        """A CF trajectory dataset, labelled in SI units, with a variable for each component."""
        import xarray  # slow to import

        def read(name: str) -> np.ndarray:
            value = known_value(getattr(self, name))
            if value is None or self.status.ndim != 1:
                raise InputError(_ONE_RUN)
            return value

        variables: dict[str, tuple] = {}
        for vector, (names, units) in COMPONENTS.items():
            values = read(vector)
            for axis, name in enumerate(names):
                attributes = {"long_name": f"{vector}, {'xyz'[axis]} component", "units": units}
                # Only a file names these coordinates, so that x, y and z stay plain variables here.
                encoding = {"coordinates": coordinates_of(name)}
                variables[name] = (("trajectory", "obs"), values[..., axis], attributes, encoding)
        recorded = {name: known_value(values) for name, values in self.recorded.items()}
        if any(values is None for values in recorded.values()):
            raise InputError(_ONE_RUN)
        for name, column in columns_in(recorded).items():
            encoding = {"coordinates": coordinates_of(name)}
            variables[name] = (
                ("trajectory", "obs"),
                column.of(recorded),
                column.attributes,
                encoding,
            )
        for name, (long_name, units) in (PER_PARTICLE | WAKE).items():
            if name in PER_PARTICLE or isinstance(self, WakeResult):
                about = {"long_name": long_name, "units": units}
                variables[name] = ("trajectory", read(name), about)
        if self.stop_position is not None:
            for name, letter, values in zip(
                STOP_POSITION, "xyz", read("stop_position").T, strict=True
            ):
                about = {"long_name": f"{letter} at which the particle stopped", "units": "m"}
                variables[name] = ("trajectory", values, about)
        if self.wall is not None:
            about = {"long_name": "number of the wall that stopped the particle, or -1"}
            variables["wall"] = ("trajectory", read("wall"), about)
        if self.species is not None:
            if "species" in variables:
                raise InputError("The particles have species, so rename the record 'species'.")
            variables["species"] = ("trajectory", read("species"), {"long_name": "species"})
        flags = {
            "long_name": "whether and why the particle stopped",
            "flag_values": np.array(list(Status), np.int32),
            "flag_meanings": " ".join(status.name.lower() for status in Status),
        }
        variables["status"] = ("trajectory", read("status"), flags)
        variables |= {} if self.carrier is None else self.carrier._variables()
        variables |= {} if self.collisions is None else self.collisions._variables()
        identity = {"cf_role": "trajectory_id", "long_name": "number of the particle"}
        return xarray.Dataset(
            variables,
            coords={
                "trajectory": ("trajectory", np.arange(len(self.status)), identity),
                "time": ("obs", read("time"), {"long_name": "time", "units": "s"}),
            },
            attrs={
                "Conventions": "CF-1.11",
                "title": "Tracks of small spheres in a flow",
                "history": f"Computed by jaxparticles {__version__}",
                "featureType": "trajectory",
                "jaxparticles_format_version": FORMAT_VERSION,
                "dt": float(self.dt),
                "history_error": float(self.history_error),
                "order": np.int32(self.order) if np.isfinite(self.order) else np.nan,
                "tolerance": float(self.tolerance),
            },
        )


class WakeResult(Result):
    """The `Result` of a model that follows the wake along the path, with three more checks.

    Each has one value for each particle, which the theory takes as small.

    Attributes:
        wake_ratio: The wake's largest size, over the length in which the gradient changes.
        wake_force: The largest force that the wake adds to the history, over the largest drag.
        wake_growth: A measure of how far the response has outgrown what the model follows, as in
            an elliptic vortex. Past 1 the force is wrong.
    """

    wake_ratio: Float[Array, " particle"]
    wake_force: Float[Array, " particle"]
    wake_growth: Float[Array, " particle"]


class ExtendedResult(Result):
    """The `Result` of a run that records more than the motion, or that solves its flow."""

    _carrier: Carrier | None
    _recorded: dict[str, Numbers]
    _collisions: CollisionEvents | None = eqx.field(default=None, kw_only=True)
    _species: Numbers | None = eqx.field(default=None, kw_only=True)

    @property
    def carrier(self) -> Carrier | None:
        """What a `NavierStokes` flow did during the run; None for any other flow."""
        return self._carrier

    @property
    def recorded(self) -> dict[str, Numbers]:
        """The arrays of `record` and `properties`, by name, each as (particle, time, ...)."""
        return dict(self._recorded)

    @property
    def collisions(self) -> CollisionEvents | None:
        """The `time` and the `pair` of each contact, in a run with `collisions`; else None."""
        return self._collisions

    @property
    def species(self) -> Int[Array, " particle"] | None:
        """The species of each particle; None if the particles were given none."""
        return self._species


class ExtendedWakeResult(ExtendedResult, WakeResult):
    """The same, for a model that follows the wake."""


def result_of(carrier: Carrier | None, recorded: dict[str, Numbers], **fields: Numbers) -> Result:
    """A result with just the fields that its run has, since programs go through all of them."""
    wake = WAKE.keys() <= fields.keys()
    optional = {f"_{name}": fields.pop(name, None) for name in ("species", "collisions")}
    if carrier is None and not recorded and all(value is None for value in optional.values()):
        return (WakeResult if wake else Result)(**fields)
    kind = ExtendedWakeResult if wake else ExtendedResult
    return kind(**fields, **optional, _carrier=carrier, _recorded=recorded)
