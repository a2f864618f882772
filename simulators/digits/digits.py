"""A variational autoencoder for the 1,797 handwritten digits of 8 × 8 pixels that scikit-learn ships."""

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal

PIXELS, HIDDEN, LATENTS = 64, 128, 8


class Digits(pp.Model):
    """The generative model, whose decoder turns a code into the odds that each pixel is inked."""

    def __init__(self) -> None:
        super().__init__(tensors=True)
        self.decoder = nn.Sequential(nn.Linear(LATENTS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, PIXELS))

    def forward(self) -> None:
        code = pp.sample(Normal(torch.zeros(LATENTS), 1), name="code")
        pp.observe(Bernoulli(logits=self.decoder(code)), name="image")


class Encoder(nn.Module):
    """The guide."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(PIXELS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * LATENTS))

    def forward(self, data: dict[str, Tensor]) -> None:
        loc, log_scale = self.layers(data["image"]).chunk(2)
        pp.sample(Normal(loc, log_scale.exp()), name="code")


def images() -> tuple[np.ndarray, np.ndarray]:
    """1,500 images to learn from, and 297 to hold out. Each is a row of zeros and ones."""
    inked = np.random.default_rng(0).permutation(load_digits().data >= 8).astype(int)
    return inked[:1500], inked[1500:]
