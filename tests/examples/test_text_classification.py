import numpy as np

from examples import text_classification


def test_text_classification():
    found = text_classification.main(small=True)
    model, ranked = found["model"], found["ranked"]
    assert model.success and found["accuracy"] > 0.78
    assert np.count_nonzero(model.x) < model.x.size / 4
    assert "filter" in ranked[:10] and "distribution" in ranked[-20:]
