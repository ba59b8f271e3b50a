from examples import image_denoising


def test_noise_is_removed():
    found = image_denoising.main(small=True)
    assert found["result"].success
    assert found["after"] > found["before"] + 5
