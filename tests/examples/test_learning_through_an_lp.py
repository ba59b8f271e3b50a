from examples import learning_through_an_lp


def test_smoothing_lets_the_model_learn_the_routes():
    found = learning_through_an_lp.main(small=True)
    assert found["exact_gradient"] < 1e-6
    assert found["regret_before"] > 1
    assert -1e-5 <= found["regret_after"] < 0.2 * found["regret_before"]
