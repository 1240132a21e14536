"""What a user asks to record: outputs of the steps, and functions of the particle.

The functions are evaluated at the saves and not in the steps. So they may jump, they agree
exactly with the saved motion, and a new one does not compile the time loop again.
"""

from collections.abc import Iterable, Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxparticles.errors import InputError, unknown
from jaxparticles.forces.custom import Force, Particle, frozen_on, reads
from jaxparticles.matter import Fluid
from jaxparticles.numerics.arrays import Numbers, at_full_precision, namespace
from jaxparticles.numerics.functions import Frozen
from jaxparticles.scheme.outputs import BUILT_IN, FORCE, MOTION, PROPERTY, SQUARED_RADIUS, Wanted
from jaxparticles.scheme.state import InitialConditions
from jaxparticles.solver.options import Record


def _entries(record: Record | None) -> list[tuple[str, object]]:
    """Each name with its function, or with None if it is built in."""
    listed = [record] if isinstance(record, str | Mapping) else () if record is None else record
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(e, str | Mapping) for e in listed):
        raise InputError(
            'record must be a list such as ["acceleration"], or a dict from names to functions, '
            f"not {record!r:.60}."
        )
    found: list[tuple[str, object]] = []
    for entry in listed:
        if isinstance(entry, str):
            if entry not in BUILT_IN:
                always = " The motion and the properties are always saved." * (entry in MOTION)
                raise InputError(f"{unknown('output', entry, BUILT_IN)}{always}")
            found.append((entry, None))
            continue
        for name, function in entry.items():
            if not isinstance(name, str) or not name or not callable(function):
                raise InputError(
                    f"record needs a name and a function(particle), not {name!r}: {function!r:.60}."
                )
            found.append((name, function))
    return found


def _name_of(force: Force) -> str:
    name = getattr(force, "__name__", type(force).__name__.lower())
    return name if name.isidentifier() and name != "partial" else "own"


class Recording(eqx.Module):
    """A checked `record`."""

    functions: dict[str, Frozen]
    shown: tuple[str, ...] = eqx.field(static=True)  # the built-in names that were asked for
    wanted: Wanted = eqx.field(static=True)  # those, and what the functions need

    @classmethod
    def of(cls, record: Record | None, example: Particle, forces: Iterable[Force]) -> Self:
        entries = _entries(record)
        shown = tuple(name for name in BUILT_IN if (name, None) in entries)
        own = [(name, function) for name, function in entries if callable(function)]
        names = [*shown, *example.properties, *(name for name, _ in own)]
        for name in names:
            if names.count(name) > 1 or (name.startswith(FORCE) and "forces" in shown):
                raise InputError(f"Two things would be recorded as '{name}'. Rename one.")
        functions = {name: frozen_on(example, f"The record '{name}'", f) for name, f in own}
        needs_gradient = any(reads(f, example, "gradient") for f in functions.values())
        steps = tuple(n for n in BUILT_IN if n in shown or (n == "gradient" and needs_gradient))
        own_forces = tuple(map(_name_of, forces)) if "forces" in shown else ()
        return cls(functions, shown, Wanted(steps, own_forces))

    def recorded(
        self, outputs: dict[str, Numbers], time: Numbers, initial: InitialConditions, fluid: Fluid
    ) -> dict[str, Numbers]:
        """From `outputs` as (particle, save, ...), at times that broadcast to (particle, save)."""
        found = {k: v for k, v in outputs.items() if k in self.shown or k.startswith(FORCE)}
        held = {k.removeprefix(PROPERTY): v for k, v in outputs.items() if k.startswith(PROPERTY)}
        if SQUARED_RADIUS in outputs:
            held["radius"] = _root(outputs[SQUARED_RADIUS])
        if not self.functions:
            return found | held
        constants = [held.get(k, getattr(initial, k)[:, None]) for k in ("radius", "density")]
        constants.append(initial.number[:, None])
        motion = [outputs[name] for name in MOTION]
        gradient = outputs.get("gradient", np.zeros((1, 1, 3, 3), motion[0].dtype))
        given = [time.astype(motion[0].dtype), *motion, gradient, *constants]
        values = _evaluated(self.functions, given, held, fluid)
        on_host = isinstance(motion[0], np.ndarray)
        return found | held | (jax.tree.map(np.asarray, values) if on_host else values)


def _root(square: Numbers) -> Numbers:
    """NaN stays NaN, and spoils no derivative."""
    xp = namespace(square)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0 * square)


@eqx.filter_jit
@at_full_precision
def _evaluated(
    functions: dict[str, Frozen], given: list[Numbers], held: dict[str, Numbers], fluid: Fluid
) -> dict[str, Numbers]:
    shape = given[1].shape[:2]
    present = jnp.isfinite(given[1]).all(axis=-1).ravel()

    def flat(values: Numbers) -> Numbers:
        """An absent particle takes a present one's values, which keeps derivatives finite."""
        values = jnp.broadcast_to(values, shape + values.shape[2:]).reshape(-1, *values.shape[2:])
        return jnp.where(
            _like(present, values), values, jax.lax.stop_gradient(values[present.argmax()])
        )

    def one(given: list[Numbers], held: dict[str, Numbers]) -> dict[str, Numbers]:
        return {name: f(Particle(*given, fluid, held)) for name, f in functions.items()}  # type: ignore[call-arg,arg-type]

    found = jax.vmap(one)(*jax.tree.map(flat, (given, held)))
    return {
        k: jnp.where(_like(present, v), v, jnp.nan).reshape(shape + v.shape[1:])
        for k, v in found.items()
    }


def _like(mask: Numbers, values: Numbers) -> Numbers:
    return mask.reshape(-1, *[1] * (values.ndim - 1))
