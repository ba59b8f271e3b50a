from examples import sparse_network


def test_the_network_is_accurate_and_mostly_zero():
    found = sparse_network.main(small=True)
    assert found["accuracy"] > 0.93
    assert found["zeros"] > 0.6
