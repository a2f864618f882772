"""A captcha: three to six slanted characters at uneven places, crossed by a line, under noise. It needs Pillow."""

from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import pyprob_like as pp
from pyprob_like.distributions import Categorical, DiscreteUniform, Normal

ALPHABET = "ABCDEFGHJKLMNPQRSTUVWXYZ23456789"
WIDTH, HEIGHT = 96, 24
NOISE = 0.2  # of the range from black to white


@cache
def glyph(character: str, degrees: int) -> Image.Image:
    stamp = Image.new("L", (20, 20))
    ImageDraw.Draw(stamp).text((10, 10), character, fill=255, font=ImageFont.load_default(17), anchor="mm")
    return stamp.rotate(degrees, Image.Resampling.BILINEAR)


def model() -> str:
    image, text = Image.new("L", (WIDTH, HEIGHT)), ""
    degrees = 10 * pp.sample(DiscreteUniform(-2, 2), name="slant")
    x = -12
    for _ in range(pp.sample(DiscreteUniform(3, 6), name="length")):
        x += pp.sample(DiscreteUniform(10, 15), name="advance")
        y = pp.sample(DiscreteUniform(0, 4), name="drop")
        text += ALPHABET[pp.sample(Categorical(np.ones(len(ALPHABET))), name="character")]
        image.paste(255, (x, y), glyph(text[-1], degrees))
    left, right = (pp.sample(DiscreteUniform(4, HEIGHT - 5), name="line") for _ in range(2))
    ImageDraw.Draw(image).line([(0, left), (WIDTH, right)], fill=180)
    pp.observe(Normal(np.asarray(image) / 255, NOISE), name="image")
    return text


def most_probable(posterior: pp.Posterior) -> str:
    """Return the text that has the most weight in a posterior."""
    possible = posterior.weights > 0
    texts, places = np.unique(np.array(posterior.results[possible], dtype=str), return_inverse=True)
    return str(texts[np.bincount(places, posterior.weights[possible]).argmax()])
