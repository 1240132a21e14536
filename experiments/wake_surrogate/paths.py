"""Histories of the gradient and the slip, on which the wake's surrogate is trained and tested.

The surrogate has no scale of its own. So the viscosity is 1, and so is its longest step. Arrays
have the path first and the time last.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

import jaxparticles as jp
from jaxparticles.wake.drag import bubble_sweep, rigid_sweep

PARTS = 4  # samples in each step
_RAMP = 6  # steps that are even in √t, as a run's first ones are
_SAVE_EVERY = 0.04  # flow times, in a recorded run


class Paths(NamedTuple):
    gradient: np.ndarray  # (path, 3, 3, time)
    slip: np.ndarray  # (path, 3, time), of a size near 1
    drift: np.ndarray  # the same, of the velocity that sweeps the wake away


def sample_times(steps: int) -> np.ndarray:
    nodes = np.hypot(np.arange(steps + 1), _RAMP) - _RAMP
    return np.interp(np.arange(PARTS * steps + 1) / PARTS, np.arange(steps + 1), nodes)


def _between(
    rng: np.random.Generator, low: float, high: float, shape: int | tuple = ()
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def _unit(gradient: np.ndarray) -> np.ndarray:
    return gradient / np.linalg.norm(gradient)


def _any_gradient(rng: np.random.Generator, angle: float, plane: bool) -> np.ndarray:
    """A pure strain at an `angle` of 0, and a rotation at π/2. A plane one is a shear at π/4."""
    random = rng.normal(size=(3, 3))
    kept = np.array([1.0, 1.0, 0.0 if plane else 1.0])
    random *= np.outer(kept, kept)
    strain = random + random.T - 2 * np.diag(kept) * np.trace(random) / kept.sum()
    return np.cos(angle) * _unit(strain) + np.sin(angle) * _unit(random - random.T)


def _steady_gradient(rng: np.random.Generator, lasting: bool) -> np.ndarray:
    """If it is `lasting`, its response stays bounded for ever."""
    kind = rng.choice(5, p=[0.45, 0.3, 0.25, 0, 0] if lasting else [0.22, 0.2, 0.18, 0.25, 0.15])
    if kind == 2:
        return _unit(np.diag([-0.5, -0.5, 1.0]) * rng.choice([-1, 1]))
    angle = (np.pi / 4, np.pi / 2, 0, *rng.uniform(0, np.pi / 2, 2))[kind]
    return _any_gradient(rng, angle, plane=kind < 4)


def _waves(rng: np.random.Generator, t: np.ndarray, fastest: float, count: int) -> np.ndarray:
    frequency = fastest * _between(rng, 0.12, 1, (count, 1))
    return np.sin(frequency * t + rng.uniform(0, 2 * np.pi, (count, 1))) * (2 / count) ** 0.5


def _switch(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    """From 0 to 1, at once or over a few steps."""
    return (1 + np.tanh((t - rng.uniform(0.1, 0.8) * t[-1]) / _between(rng, 0.6, 4))) / 2


def _gradient(rng: np.random.Generator, t: np.ndarray, fastest: float, lasting: bool) -> np.ndarray:
    kind = rng.choice(5, p=[0.9, 0, 0, 0, 0.1] if lasting else [0.2, 0.17, 0.17, 0.36, 0.1])
    mean = _steady_gradient(rng, lasting)[..., None]
    if kind == 0:
        return mean + 0 * t
    if kind == 1:  # one pattern that swings
        share = rng.choice([0, rng.uniform()])
        return mean * (share + (1 - share) * _waves(rng, t, fastest, rng.integers(1, 3)).sum(0))
    if kind == 4:  # it starts, stops, or jumps to another
        before, after = rng.permutation(
            [mean, rng.choice(2) * _steady_gradient(rng, lasting)[..., None]]
        )
        return before + (after - before) * _switch(rng, t)
    angle, plane = rng.uniform(0.1, 1.45), kind == 2
    patterns = np.stack([_any_gradient(rng, angle, plane) for _ in range(6)], axis=-1)
    share = rng.choice([0.4, 1]) * rng.uniform()
    mean = mean if not plane else _any_gradient(rng, rng.uniform(0, np.pi / 2), True)[..., None]
    return share * mean + (1 - share**2) ** 0.5 * patterns @ _waves(rng, t, fastest, 6)


def _started(rng: np.random.Generator, t: np.ndarray, slip: np.ndarray) -> np.ndarray:
    """With an impulse, or from rest."""
    ramp = np.tanh(t / _between(rng, 0.3, 10)) ** rng.integers(1, 3)
    return slip if rng.uniform() < 0.25 else slip * ramp


def _slip(rng: np.random.Generator, t: np.ndarray, fastest: float) -> np.ndarray:
    mean, *patterns = rng.normal(size=(5, 3, 1)) / 3**0.5
    if rng.uniform() < 0.3:  # along one line, so that it may reverse
        patterns = [mean * rng.normal() for _ in patterns]
    swing = rng.choice([0, rng.uniform(0, 0.7), rng.uniform(0.5, 2.5)], p=[0.2, 0.4, 0.4])
    slip = mean + swing * np.hstack(patterns) @ _waves(rng, t, fastest, 4)
    if rng.uniform() < 0.15:  # it stops, or jumps
        slip = slip + (rng.choice(2) * patterns[0] * rng.normal() - slip) * _switch(rng, t)
    slip = _started(rng, t, slip)
    return slip / np.sqrt((slip**2).sum(axis=0).mean())


def _drift(rng: np.random.Generator, slip: np.ndarray, speed: float) -> np.ndarray:
    """The slip in a unit of this `speed`; for half of the paths, slowed as under `composite`."""
    if rng.uniform() < 0.5:
        return speed * slip
    reynolds, sweep = _between(rng, 0.3, 100), rigid_sweep if rng.uniform() < 0.8 else bubble_sweep
    slowed = np.asarray(sweep(reynolds * np.r_[1, 1e-9 + np.linalg.norm(slip, axis=0)]))
    return speed * slip * slowed[1:] / slowed[0]


def _speed(rng: np.random.Generator, rate: float) -> float:
    """u²/νs vanishes, is near 1, or reaches 10⁴."""
    choices = 1e-6, _between(rng, 0.1, 30), _between(rng, 10, 1e4)
    return (rate * rng.choice(choices, p=[0.45, 0.43, 0.12])) ** 0.5


def random_paths(rng: np.random.Generator, count: int, steps: int) -> Paths:
    """Sums of waves, with switches. Paths of over 100 steps keep to flows that stay bounded."""
    t, lasting, found = sample_times(steps), steps > 100, []
    for _ in range(count):
        rate = rng.uniform(0.3, 0.7) if lasting else _between(rng, 0.07, 0.45)
        fastest = min(rate * _between(rng, 0.03 if lasting else 0.5, 4), 0.7)
        rate *= _between(rng, 0.1, 1) if rng.uniform() < 0.12 else 1
        gradient, speed = rate * _gradient(rng, t, fastest, lasting), _speed(rng, rate)
        if rng.uniform() < 0.1:  # still fluid
            gradient, speed = 0 * gradient, _between(rng, 0.02, rng.choice([30, 3000])) ** 0.5
        slip = _slip(rng, t, fastest)
        found.append((gradient, slip, _drift(rng, slip, speed)))
    return Paths(*map(np.array, zip(*found, strict=True)))


def coherent_paths(rng: np.random.Generator, count: int, steps: int) -> Paths:
    """Gradients that last for several flow times, in which the oldest wake matters most."""
    t, found = sample_times(steps), []
    for _ in range(count):
        rate, waves = rng.uniform(0.28, 0.55), rng.integers(1, 4)
        fastest, plane = rate * _between(rng, 0.3, 1.1), rng.uniform() < 0.1
        angles = np.arctan(_between(rng, 0.4, 1.5) * _between(rng, 0.6, 1.6, 1 + waves))
        mean, *patterns = (rng.uniform(0.5, 1.3) * _any_gradient(rng, a, plane) for a in angles)
        frequency, phase = fastest * rng.uniform(0.4, 1, (waves, 1)), rng.uniform(0, 7, (waves, 1))
        gradient = mean[..., None] + np.stack(patterns, axis=-1) @ np.sin(frequency * t + phase)
        gradient *= rate / np.sqrt((gradient**2).sum(axis=(0, 1)).mean())
        slip = _slip(rng, t, 1.5 * fastest)
        speed = (rate * rng.choice([1e-6, _between(rng, 0.05, 5)])) ** 0.5
        found.append((gradient, slip, _drift(rng, slip, speed)))
    return Paths(*map(np.array, zip(*found, strict=True)))


def recording(
    flow: jp.flows.Flow, fluid: jp.Fluid, side: float, seed: int
) -> tuple[np.ndarray, ...]:
    """The gradient and the slip of light and heavy spheres, where the gradient is near 1."""
    rng, count = np.random.default_rng(seed), 1024
    density = rng.choice([0.1, 2.5, 10, 800], count)
    relaxation = _between(rng, 0.02, 3, count)
    radius = np.sqrt(4.5 * fluid.viscosity * relaxation / (density + 0.5))
    spheres = jp.Spheres(radius, density, rng.uniform(0, side, (count, 3)))
    times = np.arange(0, 40, _SAVE_EVERY)
    with warnings.catch_warnings(action="ignore"):  # only the shapes of the paths are used
        run = jp.simulate(flow, fluid, spheres, times, model="maxey-riley", record=["gradient"])
    return np.moveaxis(run.recorded["gradient"], 1, -1), np.moveaxis(run.slip, 1, -1)


def in_turbulence(seed: int, gravity: float) -> tuple[np.ndarray, ...]:
    fluid = jp.Fluid(1.0, 1.0, (0, 0, -gravity))
    flow = jp.flows.isotropic(fluid, dissipation=1.0, cells=32, seed=seed)
    return recording(flow, fluid, flow.length, seed)


def in_vortices(seed: int, gravity: float) -> tuple[np.ndarray, ...]:
    fluid = jp.Fluid(1.0, 1e-3, (0, -gravity, 0))
    flows = jp.flows.taylor_green(), jp.flows.abc(a=0.9, b=0.4, c=0.6)
    both = zip(*(recording(flow, fluid, 2 * np.pi, seed) for flow in flows), strict=True)
    return tuple(map(np.concatenate, both))


def recorded_paths(rng: np.random.Generator, count: int, steps: int, run: tuple) -> Paths:
    """Stretches of a recording, each with a step and a slip's unit of its own."""
    t, found = sample_times(steps), []
    saved = _SAVE_EVERY * np.arange(run[0].shape[-1])
    for particle in rng.integers(len(run[0]), size=count):
        step = _between(rng, 0.08, 0.3)
        begin = rng.uniform(0, saved[-1] - step * t[-1])
        gradient, slip = (CubicSpline(saved, v[particle], axis=-1)(begin + step * t) for v in run)
        slip = _started(rng, t, slip)
        slip /= np.sqrt((slip**2).sum(axis=0).mean())
        found.append((step * gradient, slip, _drift(rng, slip, _speed(rng, step))))
    return Paths(*map(np.array, zip(*found, strict=True)))
