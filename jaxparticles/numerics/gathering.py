"""An array that is spread over several processes, brought to the host of each."""

from operator import attrgetter

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

PIECE_BYTES = 2**26  # of what passes through each device at once


def gathered(array: jax.Array | np.ndarray) -> np.ndarray:
    """The whole array. Every process must make this call, unless it holds the whole already.

    Processes talk through their devices, and a gather leaves its result on every one of them.
    So a large array goes in pieces.
    """
    if not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    if array.nbytes <= PIECE_BYTES:
        return multihost_utils.process_allgather(array, tiled=True)
    places = array.sharding.devices_indices_map(array.shape)
    devices = sorted(places, key=attrgetter("id"))
    by_device = NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec("device"))
    own = {
        shard.device: np.asarray(shard.data).reshape(1, -1) for shard in array.addressable_shards
    }
    shape = array.sharding.shard_shape(array.shape)
    shards = np.empty((len(devices), int(np.prod(shape))), array.dtype)
    width = max(PIECE_BYTES // shards[:, :1].nbytes, 1)
    for first in range(0, shards.shape[1], width):
        piece = np.s_[:, first : first + width]
        parts = [jax.device_put(values[piece], device) for device, values in own.items()]
        spread = jax.make_array_from_single_device_arrays(shards[piece].shape, by_device, parts)
        shards[piece] = multihost_utils.process_allgather(spread, tiled=True)
    whole = np.empty(array.shape, array.dtype)
    for device, shard in zip(devices, shards, strict=True):
        whole[places[device]] = shard.reshape(shape)
    return whole
