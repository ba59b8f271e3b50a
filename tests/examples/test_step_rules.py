from examples import step_rules


def test_structure_beats_the_black_box():
    errors = step_rules.main(small=True)
    plain, accelerated = errors["subgradient, constant size"], errors["FISTA, restarted"]
    assert 1e-6 < plain[-1] < plain[0] / 10
    assert abs(accelerated[-1]) < 1e-10
