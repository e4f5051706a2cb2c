"""How reported counts scatter round their expected values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from menjax._parameters import POSITIVE, Domain, Parameter
from menjax._priors import LogNormal

LIKELIHOODS = ("negative_binomial", "poisson")

OBSERVATION = {
    "reporting": Parameter(1.0, "", "share of cases that are reported", Domain(0.0, 1.0, strict=True)),
    "background": Parameter(0.0, "a period", "reported cases with other causes, which no vaccine averts"),
    "dispersion": Parameter(10.0, "", "k in variance = mean + mean²/k; the larger, the less noise", POSITIVE),
}
OBSERVATION_PRIORS = {
    "reporting": LogNormal(0.5, 2.0, upper=1.0),
    "background": LogNormal(2.0, 2.0),
    "dispersion": LogNormal(10.0, 1.5, upper=1e6),
}


def log_likelihood(likelihood: str, counts: Any, mean: Any, dispersion: Any) -> jax.Array:
    """The log probability of the counts that are not NaN, constants included. `mean` may have a last block axis."""
    seen, y = (jnp.expand_dims(x, range(1, mean.ndim)) for x in (~jnp.isnan(counts), jnp.nan_to_num(counts)))
    mean = jnp.maximum(mean, 0.0) + 1e-12  # a solver's rounding can take an empty period just below zero
    constant = -gammaln(y + 1).sum()
    if likelihood == "poisson":
        return constant + jnp.where(seen, y * jnp.log(mean) - mean, 0.0).sum(0)
    k = jnp.broadcast_to(dispersion, mean.shape)
    each = gammaln(y + k) - k * jnp.log1p(mean / k) - y * jnp.log1p(k / mean)
    return constant + jnp.where(seen, each, 0.0).sum(0) - seen.sum() * gammaln(k[0])


def simulate_counts(rng: np.random.Generator, likelihood: str, mean: np.ndarray, dispersion: Any) -> np.ndarray:
    mean = np.maximum(mean, 0.0)
    return rng.poisson(np.minimum(mean if likelihood == "poisson" else rng.gamma(dispersion, mean / dispersion), 1e18))
