"""Every family with ordinary and awkward parameters, each beside its twin in SciPy."""

import numpy as np
from scipy import special, stats

from pyprob_like import distributions as d

PAIRS = [
    (d.Normal(1.5, 2), stats.norm(1.5, 2)),
    (d.Uniform(-1, 3), stats.uniform(-1, 4)),
    (d.Categorical([2, 0, 5, 3]), stats.rv_discrete(values=(range(4), [0.2, 0, 0.5, 0.3]))),
    (d.Poisson(3.5), stats.poisson(3.5)),
    (d.Bernoulli(0.3), stats.bernoulli(0.3)),
    (d.Beta(2, 5), stats.beta(2, 5)),
    (d.Exponential(4), stats.expon(scale=0.25)),
    (d.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    (d.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (d.Binomial(20, 0.3), stats.binom(20, 0.3)),
    (d.Weibull(2, 1.5), stats.weibull_min(1.5, scale=2)),
    (d.TruncatedNormal(0.4, 0.5, 0, np.inf), stats.truncnorm(-0.8, np.inf, 0.4, 0.5)),
    (d.HalfNormal(2), stats.halfnorm(scale=2)),
    (d.Cauchy(1, 2), stats.cauchy(1, 2)),
    (d.HalfCauchy(2), stats.halfcauchy(scale=2)),
    (d.StudentT(3, 1, 2), stats.t(3, 1, 2)),
    (d.Laplace(1, 2), stats.laplace(1, 2)),
    (d.NegativeBinomial(2.5, 0.7), stats.nbinom(2.5, 0.3)),
    (d.Geometric(0.2), stats.geom(0.2, loc=-1)),
    (d.DiscreteUniform(-2, 9), stats.randint(-2, 10)),
]

AWKWARD = [
    (d.Categorical(logits=[1, 2, -np.inf]), stats.rv_discrete(values=(range(3), [*special.softmax([1, 2]), 0]))),
    (d.Bernoulli(logits=-1), stats.bernoulli(special.expit(-1))),
    (d.Poisson(0.01), stats.poisson(0.01)),
    (d.Poisson(5000), stats.poisson(5000)),
    (d.Beta(0.5, 0.7), stats.beta(0.5, 0.7)),
    (d.Beta(300, 2, low=0, high=8), stats.beta(300, 2, 0, 8)),
    (d.Gamma(0.2, 1), stats.gamma(0.2)),
    (d.Gamma(4000, 1e-6), stats.gamma(4000, scale=1e6)),
    (d.Binomial(10**6, logits=2), stats.binom(10**6, special.expit(2))),
    (d.Weibull(1, 0.3), stats.weibull_min(0.3)),
    (d.TruncatedNormal(0, 1, 50, 51), stats.truncnorm(50, 51)),
    (d.TruncatedNormal(0, 1, high=-9), stats.truncnorm(-np.inf, -9)),
    (d.StudentT(0.6), stats.t(0.6)),
    (d.StudentT(500), stats.t(500)),
    (d.NegativeBinomial(0.3, mean=2000), stats.nbinom(0.3, 0.3 / 2000.3)),
    (d.NegativeBinomial(40, logits=-1), stats.nbinom(40, special.expit(1))),
    (d.Geometric(logits=-14), stats.geom(special.expit(-14), loc=-1)),
]


def name_of(value):
    return repr(value) if isinstance(value, d.Distribution) else ""


def log_density(twin, x):
    return twin.logpmf(x) if hasattr(twin, "pmf") else twin.logpdf(x)
