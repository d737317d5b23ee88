import pytest

from mpet_app.results import columns


@pytest.mark.parametrize(
    ("name", "owner", "dimension"),
    [
        ("dt", "", "time"),
        ("residual", "", ""),
        ("outflow.head.water", "", "flow"),
        ("probe.flux.pressure.x", "flux", "pressure"),
        ("probe.a.flux.pressure.x", "a", "velocity"),
        ("probe.B1.head.top.pressure.water", "B1.head.top", "pressure"),
        ("probe.z=1.5.concentration.dye.head", "z=1.5", "concentration"),
        ("region.lh.force.volume_change", "lh.force", "volume"),
        ("region.r.transfer.amount.flux", "r", "flow"),
        ("well.P.1.pressure", "P.1", "pressure"),
        ("well.P.1.flow.pressure", "P.1", "flow"),
    ],
)
def test_a_name_with_dots_or_with_the_words_of_quantities_is_read_rightly(name, owner, dimension):
    column = columns.parse(name)
    assert (column.owner, column.dimension) == (owner, dimension)
