"""An update that is due only now and then, of a state too large to copy at every step."""

from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jaxtyping import Array, PyTree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _if_due(update: Callable, due: Array, state: list[Array], given: list[Array]) -> list[Array]:
    # A conditional copies what it leaves unchanged. A loop that takes no turn does not.
    def turn(carry: tuple) -> tuple:
        # The barrier keeps the work on what is given inside the loop.
        due, inside = lax.optimization_barrier((carry[0], given))
        return ~due, update(carry[1], inside)

    return lax.while_loop(lambda carry: carry[0], turn, (due, state))[1]


@_if_due.defjvp
def _if_due_jvp(update: Callable, primals: tuple, tangents: tuple) -> tuple:
    """Such a loop has no transpose, so derivatives take the conditional."""

    def conditional(state: list[Array], given: list[Array]) -> list[Array]:
        return lax.cond(primals[0], jax.checkpoint(update), lambda state, _: state, state, given)

    return jax.jvp(conditional, primals[1:], tangents[1:])


def if_due(due: Array, update: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`update(state)` if it is `due`, and otherwise the state. `update` may read traced values."""
    leaves, structure = jax.tree.flatten(state)
    traced = jax.make_jaxpr(lambda v: jax.tree.leaves(update(jax.tree.unflatten(structure, v))))(
        leaves
    )

    def closed(leaves: list[Array], given: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, given, *leaves)

    return jax.tree.unflatten(structure, _if_due(closed, due, leaves, list(traced.consts)))
