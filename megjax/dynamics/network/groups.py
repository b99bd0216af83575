"""Which series are fitted together: all if they are few, and else each with its closest partners.

Whatever could explain a link away is coupled with its two ends. So a few neighbours judge it as all
series would, and the work grows only as the number of series.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..links.feedback import off_diagonal
from .model import Data, NetworkOptions, links_of, prepare
from .spectra import Spectra

ALL_TOGETHER, _NEIGHBOURHOOD = 5, 4


def neighbourhoods(evidence: Float[Array, "target source"]) -> Int[Array, "group member"]:
    """Return all series, if they are few; or each, followed by those most coupled with it."""
    n = len(evidence)
    if n <= ALL_TOGETHER:
        return jnp.arange(n)[None]
    return lax.top_k(jnp.where(off_diagonal(n), evidence, jnp.inf), _NEIGHBOURHOOD)[1].astype(int)


def group_data(
    spectra: Spectra, noise: Array | None, group: Array, options: NetworkOptions
) -> Data:
    pairs = group[:, None], group
    own = Spectra(
        spectra.coherency[pairs],
        spectra.precision[pairs],
        spectra.amplitude[group],
        spectra.held[group],
    )
    return prepare(own, None if noise is None else noise[group], options)


def judged_links(members: Array) -> Bool[np.ndarray, " link"]:
    """Say which links of a group it is asked about: all, or those of its first series."""
    targets, sources = links_of(members.shape[1])
    return (targets == 0) | (sources == 0) | (len(members) == 1)


def placed(values: Array, members: Array, n: int, fill: ArrayLike) -> Array:
    """Turn (group, link, ...) into (target, source, ...). The target's group has the last word."""
    whole = jnp.full((n, n, *values.shape[2:]), fill, values.dtype)
    targets, sources = links_of(members.shape[1])
    for asked in [targets >= 0] if len(members) == 1 else [sources == 0, targets == 0]:
        places = members[:, targets[asked]], members[:, sources[asked]]
        whole = whole.at[places].set(values[:, asked])
    return whole
