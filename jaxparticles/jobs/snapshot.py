"""A run in progress as plain arrays and numbers, for checkpoints."""

from typing import NotRequired, TypedDict

import jax
import numpy as np

from jaxparticles.errors import InputError
from jaxparticles.history.exponentials import Basis, Span
from jaxparticles.history.recurrence import WINDOW
from jaxparticles.history.stepped import SteppedVector, is_stepped
from jaxparticles.history.transfer import transfer
from jaxparticles.numerics.arrays import Numbers
from jaxparticles.numerics.time_grid import TimeGrid
from jaxparticles.scheme.jumps import KICKS
from jaxparticles.scheme.part import Part
from jaxparticles.scheme.state import State, Stored
from jaxparticles.scheme.timing import Timing
from jaxparticles.solver.batches import BatchedRun, Progress
from jaxparticles.solver.loop import LoopState
from jaxparticles.solver.plan import Plan

SHARED = "carrier."  # begins the names of a solved flow's arrays, whose first axis holds copies
SHARED_FRAMES = f"{SHARED}frames"
SAVES = ("frames", SHARED_FRAMES)
EVENTS = "events."  # likewise for a log of events, which has the length that it has grown to
_KICKS = f"walk.{KICKS}"


class HistoryMismatch(InputError):
    """The stored history cannot serve the longer run, which must start from the release."""


class StoredBasis(TypedDict):
    """The fields of a `Basis`, as JSON can hold them."""

    span: tuple[float, float, int]
    rates: list[float]
    waves: list[list[float]]


class Description(TypedDict):
    """The time grid and the history's modes, which give a snapshot's arrays their meaning."""

    timing: tuple[float, float, float, int, int]
    bases: dict[str, StoredBasis]
    # What `accuracy` chose is not chosen again. Version 2 has no such option, and lacks these.
    order: NotRequired[int]
    tolerance: NotRequired[float]


def describe(plan: Plan) -> Description:
    timing = plan.timing
    return {
        "timing": (timing.start, timing.end, timing.dt, timing.grid.ramp, timing.grid.geometric),
        "order": plan.order,
        "tolerance": plan.tolerance,
        "bases": {
            name: {
                "span": (fit.basis.span.shortest, fit.basis.span.longest, fit.basis.span.even),
                "rates": list(fit.basis.rates),
                "waves": [[wave.real, wave.imag] for wave in fit.basis.waves],
            }
            for name, fit in plan.history.fits.items()
        },
    }


def timing_of(description: Description) -> Timing:
    """Pass this to `make_plan` to continue the run that was described."""
    start, end, dt, ramp, geometric = description["timing"]
    return Timing(start, end, dt, TimeGrid(ramp, geometric))


def mode_maps(plan: Plan, description: Description) -> dict[str, np.ndarray]:
    """How the described run's modes become this plan's, wherever their rates differ."""
    maps = {}
    for name, fit in plan.history.fits.items():
        stored = description["bases"][name]
        waves = tuple(complex(*wave) for wave in stored["waves"])
        old = Basis(Span(*stored["span"]), tuple(stored["rates"]), waves)
        before, now = old.exponents, fit.basis.exponents
        if before.shape == now.shape and np.allclose(before, now, rtol=1e-12, atol=0):
            continue
        maps[name], error = transfer(old, fit)
        rounding = np.abs(maps[name]).sum(axis=1).max() * np.finfo(plan.dtype).eps
        if not max(error, rounding) <= 10 * plan.tolerance:
            raise HistoryMismatch(
                f"The stored history would serve the longer run only to {max(error, rounding):.1e}."
            )
    return maps


def _vectors(parts: tuple[Part, ...], state: State) -> Stored:
    """What a part does not name itself goes under the path of its fields."""
    named: Stored = {"position": state.position, "rounding": state.rounding}
    named |= {"velocities": state.velocities, "slip": state.slip, "slip_spin": state.slip_spin}
    named |= state.gradient.stored()
    if state.halt is not None:
        named |= {f"deposit.{name}": value for name, value in state.halt._asdict().items()}
    for part in parts:
        own = state.parts.get(part.name)
        given = {name: value for name, value in part.stored(own).items() if name not in named}
        taken = set(map(id, jax.tree.leaves(given)))
        for path, value in jax.tree.leaves_with_path(own, is_leaf=is_stepped):
            if not taken.issuperset(map(id, jax.tree.leaves(value))):
                given[f"{part.name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"] = (
                    value
                )
        named |= given
    return {f"walk.state.{name}": value for name, value in named.items()}


def named_arrays(parts: tuple[Part, ...], loop: LoopState) -> dict[str, Numbers]:
    """Every array of a run in progress, under its name in a checkpoint.

    These names are the stored format, and are independent of the Python names beside them.
    """
    diagnostics = loop.diagnostics
    arrays: dict[str, Numbers] = {
        f"walk.watch.{name}": peak for name, peak in diagnostics.peaks.items()
    } | {
        "walk.watch.surprise": diagnostics.extrapolation_error,
        "walk.watch.travel": diagnostics.distance,
        "walk.recent": loop.saves.recent,
        "walk.chunk": loop.chunk,
        "walk.stop": loop.stop,
        "walk.stop_position": loop.stop_position,
        "walk.stop_lag": loop.stop_lag,
        "frames": loop.saves.frames,
    }
    arrays |= {f"walk.{name}": trail for name, trail in loop.trails.items()}
    if loop.shared is not None and loop.state.flow is not None:
        saves = loop.shared.saves
        arrays |= {f"{SHARED}recent": saves.recent, SHARED_FRAMES: saves.frames}
        for name, flow in (("field", loop.state.flow), ("last", loop.shared.last)):
            arrays |= {f"{SHARED}{name}.{key}": value for key, value in flow.stored().items()}
    if loop.state.events is not None:
        arrays |= {EVENTS + name: values for name, values in loop.state.events.stored().items()}
    for name, value in _vectors(parts, loop.state).items():
        if isinstance(value, SteppedVector):
            arrays |= {f"{name}.{key}": values for key, values in value._asdict().items()}
        else:
            arrays[name] = value
    return {name: value for name, value in arrays.items() if value is not None}


def export(run: BatchedRun, progress: Progress) -> dict[str, np.ndarray]:
    """Arrays with the particle axis first. "frames" holds the saves, as (particle, save, row)."""
    return named_arrays(run.plan.problem.parts, run.to_host(progress.state, progress.batch))


def restore(
    run: BatchedRun, batch: range, arrays: dict[str, np.ndarray], maps: dict[str, np.ndarray]
) -> Progress:
    """The inverse of `export`.

    To extend a run, pad "frames" with NaN for the added saves, and pass the `mode_maps`.
    Frames that are left out count as NaN.
    """
    fresh, parts = run.to_host(run.begin(batch).state, batch), run.plan.problem.parts
    arrays = {k: blank for k, blank in named_arrays(parts, fresh).items() if k in SAVES} | arrays
    if _KICKS in arrays and KICKS in fresh.trails:  # Version 2 kept only a step's last jump.
        missing = fresh.trails[KICKS][:, :, arrays[_KICKS].shape[-1] :]
        arrays[_KICKS] = np.concatenate([arrays[_KICKS], np.zeros_like(missing)], axis=-1)
    for name in (f"{SHARED}recent", SHARED_FRAMES) if fresh.shared is not None else ():
        # Earlier versions lack the last rows, which hold the spectrum.
        if (known := arrays.get(name)) is not None and known.ndim == 4:
            missing = fresh.shared.saves.recent.shape[2] - known.shape[2]
            widths = (0, 0), (0, 0), (0, max(missing, 0)), (0, 0)
            arrays[name] = np.pad(known, widths, constant_values=np.nan)
    for name, vector in _vectors(parts, fresh.state).items():
        kind = "torque" if vector is fresh.state.slip_spin else "force"
        if kind in maps and isinstance(vector, SteppedVector) and vector.leaving is not None:
            store, waves = f"{name}.store", f"{name}.waves"
            ring, modes = np.split(arrays[store], [WINDOW], axis=1)
            old = np.concatenate([modes, arrays.pop(waves, modes[:, :0])], axis=1)
            # The matrix acts on the modes of each component: (particle, mode, 3).
            new, real = (maps[kind] @ old).astype(old.dtype), vector.store.shape[1] - WINDOW
            arrays[store], arrays[waves] = np.concatenate([ring, new[:, :real]], 1), new[:, real:]

    blanks, structure = jax.tree.flatten(fresh)
    places = named_arrays(parts, jax.tree.unflatten(structure, list(range(len(blanks)))))
    found = {}
    for name, place in places.items():
        values, blank = arrays.get(name), blanks[place]
        fits = values is not None and (values.shape == blank.shape or name.startswith(EVENTS))
        if values is None or not fits or values.dtype != blank.dtype:
            raise InputError(f"The stored state does not fit this run: see '{name}'.")
        found[place] = values
    return run.restore(batch, jax.tree.unflatten(structure, [found[i] for i in range(len(blanks))]))
