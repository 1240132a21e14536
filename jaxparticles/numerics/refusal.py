"""A clear error in place of a derivative that would be wrong."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxparticles.errors import InputError


def refusing_derivatives(message: str) -> Callable[..., PyTree]:
    """A function that returns its first argument, and raises if any argument is differentiated."""

    @jax.custom_jvp
    def unchanged(value: PyTree, *more: PyTree) -> PyTree:
        return value

    @unchanged.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise InputError(message)

    return unchanged
