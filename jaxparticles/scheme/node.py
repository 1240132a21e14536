"""What a step ends with."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxparticles.numerics.products import Vector
from jaxparticles.scheme.balance import Balance
from jaxparticles.scheme.jumps import KICKS
from jaxparticles.scheme.outputs import FORCE, MOTION, Layout, as_rows
from jaxparticles.scheme.part import Now
from jaxparticles.scheme.state import State


class Rows(NamedTuple):
    """What the saves need of a node, or of several along a first axis."""

    outputs: tuple[Float[Array, "row n"], ...]  # in the order of their `Layout`
    shared: tuple[Float[Array, "row 1"], ...]
    trails: dict[str, Float[Array, "row n"]]  # of kicks, and of each part that leaves one


class Node(NamedTuple):
    """The particles at the end of a step, or at their release."""

    outputs: dict[str, Array]
    shared: dict[str, Array]  # those of the flow as a whole, as if it were one particle
    trails: dict[str, Array]
    is_healthy: Bool[Array, " n"]
    errors: list[Array]

    @property
    def rows(self) -> Rows:
        return Rows(
            as_rows(self.outputs, len(self.is_healthy)), as_rows(self.shared, 1), self.trails
        )

    @property
    def layout(self) -> Layout:
        return Layout.of(self.outputs)


def length(vector: Vector) -> Array:
    return jnp.abs(vector[0]) + jnp.abs(vector[1]) + jnp.abs(vector[2])


def is_moderate(size: Array) -> Array:
    # The limit is well short of overflow, so that the products in a derivative stay finite too.
    return size < float(jnp.finfo(size.dtype).max) ** (1 / 2.5)


def node_of(now: Now, state: State, velocity: Vector, balance: Callable[[], Balance]) -> Node:
    """Only what is wanted is worked out."""
    at, wanted = now.at, now.tile.problem.wanted
    spin = state.gradient.fluid_spin(now.flow, state.position)
    if state.slip_spin is not None:
        spin = spin + state.slip_spin.value
    outputs = dict(zip(MOTION, (state.position, velocity, at.slip, spin), strict=True))
    offered = {"flow_acceleration": at.flow.acceleration, "gradient": at.flow.gradient}
    forces: dict[str, Vector] = {}
    if wanted.needs_balance:
        forces, offered["acceleration"] = balance()
    outputs |= {name: offered[name] for name in wanted.names if name in offered}
    if "forces" in wanted:
        mass = 4 / 3 * jnp.pi * at.fluid.density * at.body.radius * at.body.radius**2
        outputs |= {FORCE + name: mass * force for name, force in forces.items()}
    sizes = (abs(rows).sum(axis=0) for rows in as_rows(now.outputs, velocity.shape[-1]))
    size = sum(sizes, length(state.position) + length(velocity) + length(spin))
    trails = now.trail if now.kick is None else now.trail | {KICKS: jnp.concatenate(now.kick)}
    return Node(outputs | now.outputs, now.shared_outputs, trails, is_moderate(size), now.errors)
