"""What happens to pairs of particles during a run, in arrays of a fixed size."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxparticles.scheme.shared import Shared


class EventLog(Shared):
    """The events so far. Every device holds all of them.

    Its counts go on when there is no more room, so that the host can repeat the steps with more.
    """

    time: Float[Array, " event"]  # since the start of the run
    pair: Int[Array, "2 event"]
    count: Int[Array, ""]
    step: Int[Array, ""]  # the last that was taken
    chunk_step: Int[Array, ""]  # the last before the newest chunk
    chunk_count: Int[Array, ""]  # of the events before that chunk
    widest: Int[Array, ""]  # the most pairs that one step had to look at
    faults: Int[Array, ""]  # a bit for each of a part's `faults`
    width: int = eqx.field(static=True)  # the pairs that one step has room for

    @classmethod
    def empty(cls, capacity: int, width: int, dtype: np.dtype) -> Self:
        arrays = jnp.zeros(capacity, dtype), jnp.zeros((2, capacity), np.int32)
        return cls(*arrays, *[jnp.zeros((), np.int32)] * 6, width)  # type: ignore[call-arg,arg-type]

    @property
    def capacity(self) -> int:
        return self.time.shape[-1]

    @property
    def overflows(self) -> Bool[Array, ""]:
        return (self.count > self.capacity) | (self.widest > self.width)

    def after(self, step: Array) -> Self:
        """Ready for the chunk that follows this step. An extended run takes its last one again."""
        count = jnp.where(step == self.chunk_step, self.chunk_count, self.count)
        return replace(self, count=count, step=step, chunk_step=step, chunk_count=count)

    def including(self, which: Bool[Array, " k"], time: Array, pair: Int[Array, "2 k"]) -> Self:
        ends = self.count + jnp.cumsum(which, dtype=np.int32)
        places = jnp.where(which, ends - 1, self.capacity)
        return replace(
            self,
            time=self.time.at[places].set(time, mode="drop"),
            pair=self.pair.at[:, places].set(pair, mode="drop"),
            count=ends[-1],
        )

    def with_faults(self, *occur: Bool[Array, ""]) -> Self:
        bits = sum(flag.astype(np.int32) << bit for bit, flag in enumerate(occur))
        return replace(self, faults=self.faults | bits)

    def stored(self) -> dict[str, Array]:
        """Under their names in checkpoints."""
        arrays = {"time": self.time, "pair": self.pair, "count": self.count, "step": self.step}
        arrays |= {"chunk_step": self.chunk_step, "chunk_count": self.chunk_count}
        return arrays | {"widest": self.widest, "faults": self.faults}
