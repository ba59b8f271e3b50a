"""Remove noise from a photograph by isotropic total variation."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import nonsmooth_jax as nsj


def image_gradient(image):
    """Forward differences down and across, which are zero at the far edges."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    return jnp.stack([down, across])


def misfit(image, noisy):
    return 0.5 * jnp.sum((image - noisy) ** 2)


def main(small=False):
    clean = load_sample_image("flower.jpg").mean(axis=2).astype("float32") / 255
    clean = clean[150:214, 250:314] if small else clean
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape, "float32")

    variation = nsj.functions.GroupL2(0.09, axis=0)
    method = nsj.primal_dual(nsj.sets.Box(0.0, 1.0), variation, image_gradient)
    result = nsj.minimize(misfit, noisy, method, args=(noisy,), tol=1e-3)

    before, after = (-10 * np.log10(np.mean((a - clean) ** 2)) for a in (noisy, result.x))
    print(result)
    print(f"peak signal-to-noise ratio: {before:.1f} dB before, {after:.1f} dB after")
    return {"result": result, "before": before, "after": after}


if __name__ == "__main__":
    main()
