"""Force and torque for a prescribed slip and slip spin."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxparticles.errors import InputError, RangeWarning
from jaxparticles.flows.base import Flow, refuse_unsolved
from jaxparticles.flows.linear import AnyLinearFlow
from jaxparticles.forces import origins, terms
from jaxparticles.forces.base import Extremes, Model
from jaxparticles.forces.classical import MaxeyRiley
from jaxparticles.forces.composite import Composite
from jaxparticles.forces.finite import FiniteRe
from jaxparticles.forces.inertial import FirstOrder, SaffmanLimit, Steady
from jaxparticles.forces.local import Load
from jaxparticles.forces.wake_models import WakeModel
from jaxparticles.kernels.memory import as_times
from jaxparticles.matter import Fluid
from jaxparticles.models import as_model
from jaxparticles.numerics.arrays import (
    ArrayLike,
    Numbers,
    as_positive,
    is_traced,
    is_zero,
    known_value,
)
from jaxparticles.numerics.functions import jit_afresh
from jaxparticles.numerics.products import Vector
from jaxparticles.prescribed.convolution import flow_history, still_history
from jaxparticles.prescribed.motion import Function, Prescribed, as_function, evaluate, tabulate
from jaxparticles.prescribed.path import Instants, curvature_along, flow_along
from jaxparticles.prescribed.result import Loads, Parts, by_order, force_origins
from jaxparticles.prescribed.wake import path_history
from jaxparticles.scheme.timing import as_step
from jaxparticles.solver.unit_hints import with_unit_hints
from jaxparticles.wake.extent import Extent


def _named(load: Load, value: Vector, rate: Vector, inertia: str) -> Parts:
    parts = {"drag": -load.drag * value} | dict(load.terms)
    return parts | ({} if is_zero(load.inertia) else {inertia: -load.inertia * rate})


@jit_afresh
def _time_scales(model: Model, fluid: Fluid, radius: Array, now: Instants) -> list[Array | None]:
    at = now.local(fluid, radius)
    histories = (model.force(at).history, model.moment(at).history)
    return [None if history is None else history.time_scale for history in histories]


@jit_afresh
def _assemble(model: Model, fluid: Fluid, radius: Array, now: Instants, past: Parts) -> Loads:
    """Every term, from the present state and the history integrals in `past`."""
    at, rigid = now.local(fluid, radius), model.surface == terms.RIGID
    load, moment = model.force(at), model.moment(at)
    force = _named(load, at.slip, now.slip_rate, "added_mass")
    torque = _named(moment, at.slip_spin, now.spin_rate, "inertia") if rigid else {}
    for name in ("history", "first_order_kernel", "second_order_kernel"):
        if load.history is not None and name in past:
            factor = load.history.second if name == "second_order_kernel" else load.history.first
            force[name] = -factor * past[name]
    if "share" in past:
        fading = {"second_order_kernel": force["second_order_kernel"]} | terms.fading_terms(at)
        force |= {name: part * past["share"] for name, part in fading.items()}
    if moment.history is not None:
        torque["history"] = -moment.history.first * past["spin"]
    if now.curvature is not None:
        force["faxen"] = terms.FAXEN_DRAG * (
            load.drag * now.curvature[0]
            + (0 if load.history is None else load.history.first * past["faxen"])
        ) + (terms.FAXEN_MASS * load.inertia * now.curvature[1])

    from_paper = isinstance(model, SaffmanLimit)
    if from_paper and not rigid and load.history is not None:
        # The paper expands the exact kernel as 1/√(πt) − √θ δ(t), and δ belongs to second order.
        if isinstance(model, FirstOrder):
            del force["added_mass"]
        else:
            remainder = load.history.first * load.history.time_scale**0.5
            force["history_remainder"] = remainder * now.slip_rate
    viscous = pressure = None
    if from_paper:
        rate = 0 * now.slip_rate if isinstance(model, Steady) else now.slip_rate
        second = not isinstance(model, FirstOrder)
        viscous, pressure = force_origins(force, at, rate, model.surface, second)
    mixed = isinstance(model, FiniteRe | Composite) or (
        not from_paper and not rigid and "history" in force
    )
    expanded = rigid and model.torque == "second-order"
    torque = torque or {"drag": jnp.zeros_like(at.slip)}

    def scaled(parts: PyTree, unit: Array) -> PyTree:
        return jax.tree.map(lambda part: unit * part.swapaxes(-1, -2), parts)

    mass = 4 / 3 * jnp.pi * fluid.density * radius**3
    forces = {
        "force": sum(force.values()),
        "terms": force,
        "force_by_order": None if mixed else by_order(force),
        "viscous": viscous,
        "pressure": pressure,
    }
    torques = {
        "torque": sum(torque.values()),
        "torque_terms": torque,
        "torque_by_order": None if "history" in torque else by_order(torque),
        "torque_origins": {"drag": torque["drag"]} | origins.inner_torque(torque)
        if expanded
        else None,
        "undisturbed_torque": terms.undisturbed_torque(at, now.turning) * rigid,
    }
    return Loads(now.time, **scaled(forces, mass), **scaled(torques, mass * radius**2))


def _warn_of_range(
    model: Model, fluid: Fluid, radius: Numbers, now: Instants, excess: Numbers, wake: Extent
) -> None:
    values = (fluid.viscosity / fluid.density, radius, now.slip, now.spin, now.gradient, excess)
    known: list[Numbers] = [known_value(value) for value in (*values, *wake)]
    if any(value is None for value in known):
        return
    viscosity, radius, slip, spin, gradient, excess, *extent = known
    root_time, rate = radius / viscosity**0.5, np.linalg.norm(gradient, axis=(0, 1)).max()
    epsilon = root_time * rate**0.5
    reynolds = radius * np.linalg.norm(slip, axis=0).max() / viscosity
    ratio = reynolds / epsilon if epsilon > 0 else 0.0
    spin = root_time**2 * np.linalg.norm(spin, axis=0).max()
    wake = Extent(extent[0], root_time * extent[1], extent[2])
    run = Extremes(epsilon, reynolds, ratio, rate * now.time.max(), root_time * excess, spin, wake)
    fluid = jax.tree.map(known_value, fluid)
    for problem in with_unit_hints(model.range_problems(run), fluid, radius):
        warnings.warn(problem, RangeWarning, stacklevel=3)


def loads(
    flow: Flow,
    fluid: Fluid,
    radius: ArrayLike,
    times: ArrayLike,
    *,
    slip: Prescribed,
    slip_spin: Prescribed | None = None,
    model: str | Model,
    bubble: bool = False,
    position: Prescribed | None = None,
    dt: float | None = None,
) -> Loads:
    """The force and torque on one sphere whose motion relative to the fluid you prescribe.

    The sphere enters the flow at t = 0. A slip that is not zero then is an impulsive start, which
    the history force remembers. The result is the disturbance force alone: it leaves out buoyancy,
    the force of the undisturbed flow and any forces of your own.

    Args:
        flow: The undisturbed flow.
        fluid: The fluid's density and viscosity.
        radius: The sphere's radius, in m.
        times: The times at which the loads are wanted, in s. They are zero or positive, and cannot
            be traced.
        slip: The sphere's velocity relative to the fluid, in m/s: a constant vector, or a
            continuous function of time written with `jax.numpy`.
        slip_spin: Its angular velocity relative to the fluid's, in rad/s, given in the same way.
            The default is zero.
        model: The force model, as in `simulate`.
        bubble: Whether the sphere is a clean bubble. The paper's models then give their expansion
            in ε, and not the exact still-fluid force that `simulate` uses for bubbles.
        position: Where the flow's gradient is read, in m, given like `slip`. The default is the
            origin.
        dt: The longest interval, in s, on which the motion is first sampled at 16 points. Under
            `jit` the intervals cannot adapt, so set it if a quick motion gives NaN.

    Returns:
        A `Loads`, whose `force` (N) and `torque` (N·m) have shape (time, 3). It also breaks them
        down by term, by order and by origin.

    Example:
        >>> water, slip = jp.Fluid(density=1000.0, viscosity=1e-3), (1e-4, 0, 0)
        >>> loads = jp.loads(jp.flows.shear(0.0), water, 1e-4, [1.0], slip=slip, model="stokes")
        >>> print(f"{loads.force[0, 0]:.3e} N")  # Stokes' drag is −6πμau.
        -1.885e-10 N
    """
    if not isinstance(flow, Flow) or not isinstance(fluid, Fluid):
        raise InputError("loads takes a flow such as flows.shear(), and then a Fluid.")
    refuse_unsolved(flow, "loads")
    if not isinstance(bubble, bool):
        raise InputError(f"bubble must be true or false, not {bubble!r}.")
    if is_traced(times):
        raise InputError("times must be concrete: make them with NumPy.")
    radius, times = as_positive("radius", radius), as_times(times, or_zero=True)
    end, dt = float(times.max()) or 1e-9, None if dt is None else as_step(dt)
    if bubble and slip_spin is not None:
        raise InputError("A clean bubble has no spin of its own: leave slip_spin out.")
    flow = flow._during(0.0, end)
    model = as_model(model).prepared(flow, bubble)
    given = {"slip": slip, "slip_spin": slip_spin, "position": position}
    slip, slip_spin, path = (as_function(name, value) for name, value in given.items())

    def series(name: str, function: Function) -> tuple[Vector, Vector]:
        value, rate = evaluate(name, function, times)
        return value.T, rate.T

    faxen = isinstance(model, MaxeyRiley) and model.faxen
    curvature = curvature_along(flow, radius, path) if faxen else None
    now = Instants(
        times,
        *series("slip", slip),
        *series("slip_spin", slip_spin),
        *flow_along(flow, path, times),
        None if curvature is None else series("The flow's curvature", curvature),
    )
    # Users' forces are no part of the disturbance, and would only cost a compilation.
    kernel, model = model.kernel, replace(model.in_loop(), forces=())
    with jax.ensure_compile_time_eval():
        scales = _time_scales(model, fluid, radius, now)

    past, excess, wake = {}, 0.0, Extent()
    if kernel is not None:
        motion = tabulate("slip", slip, end, dt)
        shape = None if isinstance(model, SaffmanLimit) else kernel.shape
        past["history"] = still_history(motion, times, shape, scales[0])
        if isinstance(model, WakeModel) and model._follows_wake(flow):
            sphere = jnp.asarray(radius), jnp.asarray(fluid.viscosity / fluid.density)
            found, wake = path_history(model, flow, *sphere, slip, motion, path, times, dt)
            past |= found
        elif kernel.flow_order and isinstance(flow, AnyLinearFlow):
            first, second, excess = flow_history(motion, times, flow, kernel.surrogate)
            past["first_order_kernel"] = first
            if kernel.flow_order == 2:
                past["second_order_kernel"] = second
        if curvature is not None:
            motion = tabulate("The flow's curvature", curvature, end, dt)
            past["faxen"] = still_history(motion, times, shape, scales[0])
    if (kernel := model.moment_kernel) is not None:
        motion = tabulate("slip_spin", slip_spin, end, dt)
        past["spin"] = still_history(motion, times, kernel.shape, scales[1])
    _warn_of_range(model, fluid, radius, now, excess, wake)
    return _assemble(model, fluid, radius, now, past)
