from hypothesis import given
from hypothesis import strategies as st

from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.tree import Direction, Priority, build_leaves, trunk_class


def classes(link, flows, strict=False):
    connections = [
        Connection(index, 1000 + index, "127.0.0.2", 80, urgent, rate, 0)
        for index, (rate, urgent) in enumerate(flows)
    ]
    return [leaf.htb_class for leaf in build_leaves(connections, Direction.OUT, link, strict)]


@given(
    st.floats(1.25e6, 1.25e10),
    st.lists(st.tuples(st.just(0.0) | st.floats(1, 2e10), st.booleans()), max_size=300),
)
def test_guarantees_leave_the_trunk_something_to_lend(link, flows):
    leaves, trunk = classes(link, flows), trunk_class(link).rate_bytes_per_second
    assert sum(leaf.rate_bytes_per_second for leaf in leaves) < 0.96 * trunk
    assert all(0 < leaf.rate_bytes_per_second <= leaf.ceil_bytes_per_second == trunk for leaf in leaves)


def test_a_low_guarantee_is_raised_so_that_active_flows_share_equally():
    first, second = classes(1e8, [(5e7, False), (1e7, False)])
    assert first == second
    assert first.rate_bytes_per_second > 0.9 * 5e7


def test_however_many_are_urgent_the_others_keep_about_a_tenth():
    bulk, *urgent = classes(1e8, [(1e6, False)] + [(1e6, True)] * 99)
    assert {leaf.priority for leaf in urgent} == {Priority.URGENT}
    assert bulk.priority > Priority.URGENT
    assert 0.08e8 < bulk.rate_bytes_per_second < 0.1e8


def test_strict_holds_a_flow_at_its_rate_and_leaves_a_quiet_direction_free():
    held, quiet = classes(1e8, [(2e7, True), (0, False)], strict=True)
    assert held.rate_bytes_per_second == held.ceil_bytes_per_second == 2e7
    assert quiet.rate_bytes_per_second == 1e8
