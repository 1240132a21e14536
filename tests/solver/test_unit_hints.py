"""A run that leaves its range says so if the numbers look like a slip of units."""

import numpy as np
import pytest

import jaxparticles as jp

DOWN = np.array([0, 0, -1.0])


def range_warnings(fluid=1000.0, viscosity=1e-3, g=9.81, radius=2e-5, density=2500.0):
    """By default, fine sand settles in water, within the range of Stokes's drag."""
    inputs = jp.Fluid(fluid, viscosity, g * DOWN), jp.Spheres(radius, density, np.zeros(3))
    with pytest.warns(jp.RangeWarning) as caught:
        jp.simulate(jp.flows.shear(), *inputs, [0, 1], model="stokes")
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        ({"viscosity": 1e-6}, "kinematic one: the dynamic viscosity would be 0.001 Pa·s."),
        (
            {"fluid": 1.0, "radius": 1e-3},
            "fluid's density, 1, may be in g/cm³, which would be 1000",
        ),
        ({"density": 1.05, "radius": 2e-4}, "1.05, may be in g/cm³, which would be 1050 kg/m³."),
        ({"radius": 0.02}, "millimetres or micrometres, which would be 2e-05 m or 2e-08 m."),
        ({"radius": 20.0}, "which would be 0.02 m or 2e-05 m."),
        ({"g": 981.0}, "in cm/s²"),
    ],
)
def test_a_slip_is_named_once_with_the_likely_value(slip, hint):
    said = range_warnings(**slip)
    assert hint in said and said.count("Check the units.") == 1
    assert sum(map(said.count, ("kinematic", "g/cm³", "millimetres", "Gravity"))) == 1


@pytest.mark.parametrize(
    "sound",
    [
        {"radius": 1e-3},
        {"fluid": 1.2, "viscosity": 1.8e-5, "radius": 2e-4, "density": 1000.0},
        {"fluid": 1.0, "viscosity": 1e-3, "g": 1.0, "radius": 0.1, "density": 2.0},
        {"fluid": 1.0, "viscosity": 1.0, "g": 1.0, "radius": 0.5, "density": 1000.0},
    ],
    ids=["coarse sand", "drizzle in air", "no dimensions", "Kolmogorov units"],
)
def test_sound_numbers_get_no_hint(sound):
    assert "units" not in range_warnings(**sound)


def test_loads_give_the_hint_too():
    with pytest.warns(jp.RangeWarning) as caught:
        jp.loads(jp.flows.shear(), jp.Fluid(1000.0, 1e-6), 1e-4, [1.0], slip=DOWN, model="stokes")
    assert "looks like a kinematic one" in str(caught[0].message)
