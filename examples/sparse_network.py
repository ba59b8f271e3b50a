"""Train a Flax network on handwritten digits, with most of its weights exactly zero."""

import flax.linen as nn
import jax
import numpy as np
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import nonsmooth_jax as nsj


@jax.jit
def train_step(state, images, labels):
    def loss(params):
        logits = state.apply_fn(params, images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    return state.apply_gradients(grads=jax.grad(loss)(state.params))


def kernels(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


def main(small=False):
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype("float32")
    images, test_images, labels, test_labels = train_test_split(images, labels, random_state=0)
    steps = 500 if small else 4000

    model = nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(10)])
    schedule = optax.cosine_decay_schedule(0.02, steps)
    state = TrainState.create(
        apply_fn=model.apply,
        params=jax.jit(model.init)(jax.random.key(0), images[:1]),
        tx=nsj.proximal_adam(schedule, nsj.functions.L1(5e-4), mask=kernels),
    )
    for batch in np.random.default_rng(0).integers(len(images), size=(steps, 128)):
        state = train_step(state, images[batch], labels[batch])

    weights = np.concatenate([np.ravel(w) for w in jax.tree.leaves(state.params) if w.ndim == 2])
    accuracy = np.mean(np.argmax(jax.jit(model.apply)(state.params, test_images), 1) == test_labels)
    zeros = np.mean(weights == 0)
    print(f"held-out accuracy {accuracy:.1%}, with {zeros:.1%} of {weights.size} weights at zero")
    return {"accuracy": accuracy, "zeros": zeros}


if __name__ == "__main__":
    main()
