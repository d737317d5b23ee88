"""Each mistake in the tracers' keys is refused, with its key and its cause."""

import pytest
from physics.running import Run
from transport.cases import column, pulsating

from mpet_app.case import load_case
from mpet_app.errors import InputError

BLOOD = ["+networks.blood.conductivity=1", "transfer.a.blood=1"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["networks.b.porosity=20"], "networks.b.porosity: .*at most 1"),
        (["networks.b.porosity=0"], "networks.b.porosity: must be positive"),
        (["tracers.dyes.decay=1"], "tracers.dyes: .*did you mean 'dye'"),
        (["tracers.dye.decay=-1"], "tracers.dye.decay: must not be negative"),
        (["tracers.dye.diffusion.a=1 m/s"], "tracers.dye.diffusion.a: .*wrong dimension"),
        (["tracers.dye.diffusion.a=[1,1,1]"], "tracers.dye.diffusion.a: wrong length"),
        (["tracers.dye.diffusion.a=[[1,2],[2,1]]"], "tracers.dye.diffusion.a: .*positive definite"),
        (["tracers.dye.diffusion.c=1"], "tracers.dye.diffusion.c: unknown network"),
        (["tracers.dye.initial.a=1 mol/L"], "tracers.dye.initial.a: .*a bare number"),
        (["tracers.dye.initial.innr=1"], "tracers.dye.initial.innr: .*did you mean 'inner'"),
        (["tracers.dye.initial.inner=x"], "tracers.dye.initial.inner: .*well mixed"),
        (["tracers.dye.reflection.b.a=2"], "tracers.dye.reflection.b.a: .*at most 1"),
        (["tracers.dye.exchange.a.a=2"], "tracers.dye.exchange.a.a: .*with itself"),
        (["boundaries.top.concentration.ink.a=1"], "concentration.ink: unknown tracer"),
        (["regions.west.tracers.ink.initial.a=1"], "regions.west.tracers.ink: unknown tracer"),
        (["compartments.inner.volume=null"], "give compartments.inner.volume"),
        (
            ["+compartments.c.compliance=1", "links.duct.to=c"],
            "links.duct: .*compartments.c.volume",
        ),
        (["+compartments.a.volume=1"], "compartments.a: a network has this name"),
        (BLOOD, "tracers.ones: the transfer would carry it from a into blood"),
        ([*BLOOD, "tracers.dye.source.blood=1"], "source.blood: .*give networks.blood.porosity"),
        (
            [BLOOD[0], "boundaries.bottom.pressure.blood={compartment: inner}"],
            "boundaries.bottom.pressure.blood: .*give networks.blood.porosity",
        ),
    ],
)
def test_a_wrong_key_is_named(overrides, message):
    with pytest.raises(InputError, match=message):
        load_case(pulsating(), overrides)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("networks.a.porosity=x-0.5", r"networks.a.porosity: must be above 0 .* at \(0"),
        ("tracers.dye.diffusion.a=0.15-t", "tracers.dye.diffusion.a: must be zero or .* t = 0.2"),
        ("networks.b.porosity=0.001", r"networks.b.porosity: by t = .* at \(0.* has fallen to -"),
        ("compartments.outer.volume=1e-3", "compartments.outer.volume: by t = .* lost more fluid"),
    ],
)
def test_a_value_that_turns_invalid_names_its_place(override, message):
    with pytest.raises(InputError, match=message):
        Run(pulsating(), override)


def test_a_reflection_of_one_holds_the_tracer_back_from_a_network_with_no_porosity():
    case = column(4, 1, 0, dt=0.1, end=0.3)
    case["boundaries"] = {"left": {"displacement": [0, 0], "pressure": {"a": 1, "blood": 0}}}
    case["tracers"]["dye"] |= {"initial": {"a": 1}, "reflection": {"blood": {"a": 1}}}
    case["networks"]["blood"], case["transfer"] = {"conductivity": 1}, {"a": {"blood": 1}}
    run = Run(case)
    assert run["transfer.a.blood"][-1] > 0.1
    assert run["amount.dye.a"] == pytest.approx(0.2, rel=1e-10)
