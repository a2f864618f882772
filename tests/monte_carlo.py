"""Compare estimates with exact answers, within their own Monte Carlo error."""

import numpy as np

#: A correct estimate misses by more than this many standard errors about once in 150,000 comparisons.
SIGMAS = 4.5


def assert_expectation(posterior, values, exact, slack=0.0):
    """E[values] = exact. `slack` is the error of the exact answer itself."""
    assert posterior.ess > 50, "too few effective samples for the error estimate to mean anything"
    kept = posterior.weights > 0
    weights, values = posterior.weights[kept], np.asarray(values, dtype=float)[kept]
    estimate = weights @ values
    # Shared ancestors and autocorrelation leave fewer effective samples than the weights suggest.
    ess = np.nanmin([posterior.ess, posterior.diagnostics.ess_tail])
    error = np.sqrt(weights**2 @ (values - exact) ** 2 * max(1, 1 / (weights @ weights) / ess))
    assert np.all(np.abs(estimate - exact) <= SIGMAS * error + slack + 1e-12), f"{estimate} ± {error}, not {exact}"


def assert_moments(posterior, name, mean, std, slack=0.0, rescued=False):
    assert (len(posterior.attempts) > 1) == rescued, "a fallback would hide a fault in the method under test"
    values = posterior.results if name is None else posterior[name]
    assert_expectation(posterior, values, mean, slack)
    assert_expectation(posterior, (values - mean) ** 2, np.square(std), 2 * np.asarray(std) * slack)


def assert_evidence(posterior, log_evidence, slack=0.0):
    if [attempt.method for attempt in posterior.attempts] in (["mh"], ["hmc"]):
        assert np.isnan(posterior.log_evidence)
        return
    assert posterior.ess > 50
    error = np.sqrt(max(1 / posterior.ess - 1 / len(posterior), 0))
    if posterior.diagnostics.chains or posterior.method in ("adaptive", "pmmh", "vi"):
        error = posterior.log_evidence_error
    assert abs(posterior.log_evidence - log_evidence) <= SIGMAS * error + slack + 1e-9, (
        f"{posterior.log_evidence} ± {error}, not {log_evidence}"
    )
