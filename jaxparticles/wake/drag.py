"""How much slower than the slip a wake must be swept away, for the steady drag to be the true one.

A wake that drifts at ψu gives a drag of C = 1 + (3/8) ψ Re_p times Stokes's, and a bubble's
1 + ψ Re_p/4. So a drag curve fixes ψ. The curves are written with Re = 2 Re_p.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def rigid_sweep(reynolds: Array) -> Array:
    """ψ from the standard curve of Clift, Grace & Weber, Bubbles, Drops and Particles (1978).

    Its pieces are C − 1 = 3 Re/16 up to Re = 0.01, 0.1315 Re^(0.82 − 0.05 log₁₀ Re) up to 20, and
    0.1935 Re^0.6305 up to 260. Here they are joined smoothly, so that derivatives are smooth.
    """
    decades = jnp.log10(2 * reynolds)
    square = jnp.maximum(decades + 1.8, 0) ** 2
    low, high = -0.05 * square**2 / (square + 0.156), 0.0137 - 0.3695 * decades
    return jnp.exp(2.302585 * (low + (high - low) * jax.nn.sigmoid(8 * (decades - 1.3))))


def bubble_sweep(reynolds: Array) -> Array:
    """ψ from the clean bubble's curve of Mei, Klausner & Lawrence, Phys. Fluids 6, 418 (1994).

    It is C − 1 = 1/[8/Re + (1 + 3.315/√Re)/2], and holds while the bubble stays a sphere.
    """
    return 1 / (1 + reynolds / 8 + 3.315 / 16 * jnp.sqrt(2 * reynolds))
