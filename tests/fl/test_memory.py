import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fl import memory

ENTRIES = 5
DIFFERENCES = arrays(float, ENTRIES, elements=st.floats(-1e3, 1e3))
MASKS = arrays(bool, ENTRIES)
GAINS = arrays(float, ENTRIES, elements=st.floats(0, 2))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(DIFFERENCES, MASKS | GAINS), min_size=1, max_size=12))
def test_sent_plus_remembered_is_the_sum_of_the_differences(rounds):
    remembered, sent = np.zeros(ENTRIES), np.zeros(ENTRIES)
    for difference, gain in rounds:
        sent += gain * (difference + remembered)
        remembered = memory.long_memory(difference, remembered, gain.__mul__)
    np.testing.assert_allclose(sent + remembered, sum(d for d, _ in rounds), atol=1e-9)


def test_each_rule_by_hand():
    difference, old, mask = np.array([1.0, 2.0]), np.array([10.0, 20.0]), np.array([1.0, 0.0])
    assert memory.no_memory(difference, old, mask.__mul__).tolist() == [0, 0]
    assert memory.short_memory(difference, old, mask.__mul__).tolist() == [0, 2]
    assert memory.long_memory(difference, old, mask.__mul__).tolist() == [0, 22]
