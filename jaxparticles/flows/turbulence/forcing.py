"""The two ways to keep turbulence going: a steady push on the largest modes, and a random one."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxparticles.flows.turbulence import modes
from jaxparticles.flows.turbulence.modes import Spectrum
from jaxparticles.numerics.arrays import Numbers, namespace

FORCINGS = ("steady", "random")
FORCED = 2  # the modes with up to this many waves across the cube are forced
_FLOOR = 0.25  # of the forced modes' mean energy; a weaker mode is pushed less than the others

# Times are in units of ∛((length/2π)²/power), in which an eddy turns over in about 1.5.
_CORRELATION_TIME = 0.6
_SCRAMBLING = 0.68  # the rate at which a mode loses a push, fitted to the power on 16³ and 32³
_NODES = 4  # in a correlation time
_MEMORY = 6 * _NODES  # the draws before these would add 6e-6 to the variance

_WAVES = np.mgrid[-FORCED : FORCED + 1, -FORCED : FORCED + 1, : FORCED + 1]
_SQUARED = (_WAVES**2).sum(axis=0)
_IS_STIRRED = (_SQUARED > 0) & (_SQUARED <= FORCED**2)
_MODES = int(_IS_STIRRED.sum() + _IS_STIRRED[..., 1:].sum())  # with their mirror images

Block = Complex[Array, "... 3 5 5 3"]  # the largest modes of an acceleration


def steady(spectrum: Spectrum, power: Array, dt: Array | float = 0.0) -> Spectrum:
    """A push along each of the largest modes, which does work at the rate `power`.

    The pushes are of about equal strength. Were they in proportion to the modes, as is common,
    a few modes would take all the energy at low Reynolds numbers, and the flow would turn laminar.
    """
    squared = modes.waves_squared(spectrum)
    forced = (squared > 0) & (squared <= FORCED**2)
    density = jnp.where(forced, modes.squared(spectrum), 0)
    typical = modes.total(density) / modes.total(forced.astype(density.dtype))
    gain = forced * (density / jnp.where(typical > 0, typical, 1) + _FLOOR) ** -0.5
    is_stirred = (typical > 0) & (modes.average(density) > 0)
    work = jnp.where(is_stirred, modes.average(gain * density), 1)
    # Modes that hold less than a step's work would overshoot, so their growth is limited.
    return power / jnp.maximum(work, power * dt * _FLOOR**-0.5) * gain * spectrum


def _unit(length: Numbers, power: Numbers) -> Numbers:
    return (length / (2 * np.pi)) ** (2 / 3) / power ** (1 / 3)


class RandomForcing(eqx.Module):
    """Eswaran and Pope's: the push on each forced mode follows an Ornstein-Uhlenbeck process.

    The process is drawn at evenly spaced instants, the nodes, and is linear between them. At each
    it is a fading sum of earlier draws, which follow from the key and the node's number. So the
    force is a function of time alone: it has no state, and is the same for any step or device.
    """

    key: Numbers
    node: Numbers  # the last one before the flow's instant
    phase: Numbers  # from there to that instant, in intervals

    @classmethod
    def of(cls, seed: int) -> Self:
        key = np.random.default_rng([seed, 1]).integers(2**31, dtype=np.int32)
        return cls(np.asarray(key), np.zeros((), np.int32), np.zeros(()))

    def _after(self, time: Numbers, length: Numbers, power: Numbers) -> Numbers:
        return self.phase + time / _unit(length, power) * (_NODES / _CORRELATION_TIME)

    def later(self, time: Numbers, length: Numbers, power: Numbers) -> Self:
        """The forcing of a flow that has run for this long."""
        phase = self._after(time, length, power)
        xp = namespace(phase, self.node)
        whole = xp.floor(phase)
        node = xp.asarray(self.node + whole.astype(np.int32))
        return type(self)(self.key, node, xp.asarray(phase - whole))

    def at(self, times: Float[Array, " k"], length: Array, power: Array) -> Block:
        """At a few times, which follow the first within a step."""
        phase, dtype = self._after(times, length, power).astype(times.dtype), times.dtype
        nodes = jnp.floor(phase[0]).astype(np.int32) + jnp.arange(1 - _MEMORY, 3, dtype=np.int32)
        fading = np.exp(-np.arange(_MEMORY) / _NODES) * (1 - np.exp(-2 / _NODES)) ** 0.5
        lags, fading = np.arange(-1, _MEMORY + 1, dtype=dtype), np.pad(fading, 1).astype(dtype)
        weights = jnp.interp(phase[:, None] - nodes, lags, fading)
        draws = jax.vmap(self._draws, (0, None))(self.node + nodes, dtype)
        real, imaginary = jnp.einsum("kn,np...->pk...", weights, draws, precision="highest")
        block = real + 1j * imaginary
        # A real field has modes that mirror each other in the plane without waves along z.
        plane = (block[..., 0] + block[..., ::-1, ::-1, 0].conj()) / 2**0.5
        block = block.at[..., 0].set(plane)
        direction = (_WAVES / np.maximum(_SQUARED, 1) ** 0.5).astype(dtype)
        block -= direction * (direction * block).sum(axis=1, keepdims=True)
        # A mode's four random numbers each do work for as long as both they and their effect last.
        rate = (1 / _CORRELATION_TIME + _SCRAMBLING) / _unit(length, power)
        return _IS_STIRRED * jnp.sqrt(power * rate / (4 * _MODES)) * block

    def _draws(self, node: Array, dtype: np.dtype) -> Float[Array, "2 3 5 5 3"]:
        """Standard normal numbers, which are the same in either precision."""
        key = jax.random.fold_in(jax.random.key(self.key, impl="threefry2x32"), node)
        bits = jax.random.bits(key, (2, *_WAVES.shape), np.uint32) >> 9
        return 2**0.5 * jax.lax.erf_inv((bits.astype(dtype) + 0.5) * 2.0**-22 - 1)


def with_block(spectrum: Spectrum, block: Block) -> Spectrum:
    """The sum of the two."""
    cells, y = spectrum.shape[1], modes.waves(spectrum)[1].ravel().astype(np.int32)
    rows = jnp.where((abs(y) <= FORCED)[:, None], block[:, :, jnp.clip(y + FORCED, 0, 4)], 0)
    x = np.arange(-FORCED, FORCED + 1) % cells
    return spectrum.at[:, x, :, : FORCED + 1].add(float(cells) ** 3 * rows, unique_indices=True)
