"""The feedback functions ``F_ij = -W_ij / W_ii`` of a model: its direct links."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ...numerics import InputError, Status, as_float, kernel, lapack, safe_divide
from ...numerics.batching import each
from ...numerics.linalg import observability, spectral_radius
from ...numerics.status import finite_status, reports_status
from ...numerics.tracing import AnyArray
from ..statespace.model import AnyModel, Model, predictor, standardize


class Links(NamedTuple):
    """Each link as ``x(n + 1) = A x(n) + b u(n)`` and ``y(n) = c x(n)``, with u its source.

    A link can be unstable although the whole loop is not. Its impulse response then grows.
    """

    transition: Float[Array, "target source state state"]
    input: Float[Array, "target source state"]
    output: Float[Array, "target source state"]
    stable: Bool[Array, "target source"]

    @property
    def status(self) -> Array:
        """A `Status`: ``NO_VALID_MODEL`` for the links of a model that is NaN."""
        return finite_status(
            (self.transition, 4), (self.input, 3), (self.output, 3), failure=Status.NO_VALID_MODEL
        )


def _open_loops(model: Model) -> Array:
    """Return each target's transition: the predictor, fed with its own prediction of the target."""
    return predictor(model) + model.gain.T[:, :, None] * model.output[:, None, :]


def off_diagonal(n: int) -> Array:
    """Return the (target, source) mask of the links."""
    return ~jnp.eye(n, dtype=bool)


@kernel()
def feedback_links(model: AnyModel) -> Links:
    """Return every link of a model in state-space form, in the series' own units.

    Parameters
    ----------
    model : Model or Identification
        From `identify`.

    Returns
    -------
    Links
        The matrices of each link, and whether it is stable (Kishida, 2009, eq. 14).
    """
    model, scale = standardize(model)
    n, size = model.output.shape
    transitions = _open_loops(model)
    return Links(
        jnp.broadcast_to(transitions[:, None], (n, n, size, size)),
        model.gain.T * off_diagonal(n)[..., None],
        model.output[:, None] * (scale[:, None] / scale)[..., None],
        (jax.vmap(spectral_radius)(transitions) < 1)[:, None] | ~off_diagonal(n),
    )


@kernel("n_lags", "return_status")
@reports_status
def impulse_responses(model: AnyModel, n_lags: int) -> Float[Array, "target source lag"]:
    """Return each link's response at lags 0 to ``n_lags - 1``; lag 0 and the diagonal are zero.

    These are the feedback functions F of Kishida (2009), eq. 11, from his eq. 14, for any number of
    series.

    Parameters
    ----------
    model : Model or Identification
        From `identify`.
    n_lags : int
        How many lags to return, in samples from 0.
    return_status : bool
        Also return a `Status`: ``NOT_FINITE`` for such input, and ``DEGENERATE`` if only the result
        is not finite.

    Returns
    -------
    (target, source, lag)
        In the target's unit over the source's. They add up to the link's gain at 0 Hz.

    Examples
    --------
    >>> taps = np.array([[[0, 0], [0, 0]], [[0, 0], [0.5, 0]]])  # 0 drives 1 after two samples
    >>> model = mj.dynamics.var_model(taps, np.eye(2))
    >>> np.abs(mj.impulse_responses(model, 4)[1, 0]).round(2).tolist()
    [0.0, 0.0, 0.5, 0.0]
    """
    if n_lags < 1:
        raise InputError(f"n_lags is {n_lags}; pass a positive number of samples")
    model, scale = standardize(model)

    def into(output: Array, transition: Array) -> Array:
        return (observability(output[None], transition, n_lags)[0][:-1, 0] @ model.gain).T

    responses = jax.vmap(into)(model.output, _open_loops(model))
    responses *= (off_diagonal(len(scale)) * scale[:, None] / scale)[..., None]
    return jnp.pad(responses, ((0, 0), (0, 0), (1, 0)))


@kernel(brief=True)
def some_links(model: Model, targets: ArrayLike, sources: ArrayLike) -> tuple[Array, ...]:
    """Return which links are stable, and the systems of a few: all would take gigabytes."""
    links = feedback_links(model)
    transitions = links.transition[:, 0][targets]  # The links into a target share theirs.
    return links.stable, transitions, links.input[targets, sources], links.output[targets, sources]


@kernel(brief=True)
def has_unstable_link(model: Model, n_samples: Array) -> Bool[Array, ""]:
    """Mixing makes links seem unstable too, but it correlates the innovations beyond chance."""
    correlation = standardize(model)[0].innovation_cov * off_diagonal(len(model.output))
    unmixed = jnp.abs(correlation).max() < 4 / jnp.sqrt(n_samples)
    return unmixed & ~feedback_links(model).stable.all()


def transfer(transition: Array, gain: Array, output: Array, cycles: Array) -> Array:
    """Return ``I + C inv(z - A) K`` as (frequency, i, j), at frequencies in cycles a sample."""

    def at(z: Array) -> Array:
        shifted = z * jnp.eye(len(transition), dtype=z.dtype) - transition
        return jnp.eye(len(output), dtype=z.dtype) + output @ lapack.solve(shifted, gain + 0j)

    return each(at, jnp.exp(2j * jnp.pi * cycles), 64)


def to_cycles(frequencies: ArrayLike, sfreq: ArrayLike) -> Array:
    """Return frequencies in cycles a sample."""
    frequencies = as_float(frequencies)
    if frequencies.ndim != 1:
        raise InputError(f"frequencies has shape {frequencies.shape}; pass a list of them, in Hz")
    return frequencies / sfreq


def _links_from_inverse(inverse: Array, scale: Array, targets: AnyArray) -> Array:
    """Return the links into `targets`, from their rows of W as (frequency, target, source)."""
    responses = -inverse / inverse[:, jnp.arange(len(targets)), targets, None]
    units = off_diagonal(len(scale)) * scale[:, None] / scale
    return jnp.moveaxis(responses * units[targets], 0, -1)


@kernel("return_status")
@reports_status
def frequency_responses(
    model: AnyModel, frequencies: Float[ArrayLike, " frequency"], *, sfreq: float = 1.0
) -> Complex[Array, "target source frequency"]:
    """Return each link's transfer function: its modulus and angle are the Bode diagram.

    Parameters
    ----------
    model, return_status
        As for `impulse_responses`.
    frequencies : (frequency,)
        Hz, or cycles a sample if `sfreq` is 1.
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    (target, source, frequency), complex
        The target's unit over the source's (Kishida, 2009, eq. 14).
    """
    model, scale = standardize(model)
    inverse = transfer(predictor(model), model.gain, -model.output, to_cycles(frequencies, sfreq))
    return _links_from_inverse(inverse, scale, jnp.arange(len(scale)))


@kernel("return_status")
@reports_status
def closed_loop(
    model: AnyModel, frequencies: Float[ArrayLike, " frequency"], *, sfreq: float = 1.0
) -> Complex[Array, "target source frequency"]:
    """Return the transfer functions from the innovations to the series, over all paths.

    Parameters
    ----------
    model, frequencies, sfreq, return_status
        As for `frequency_responses`, which gives the direct links.

    Returns
    -------
    (target, source, frequency), complex
        ``I + C inv(z - A) K``, in the target's unit over the source's.
        It is the G of Kishida (2009, eq. 13; 2012, eq. 19).
    """
    model, scale = standardize(model)
    loop = transfer(model.transition, model.gain, model.output, to_cycles(frequencies, sfreq))
    return jnp.moveaxis(loop * scale[:, None] / scale, 0, -1)


def uniform_frequency_responses(model: Model, count: int, targets: AnyArray | None = None) -> Array:
    """Return the links, or those into `targets`, at ``rfftfreq(count)``, for a multiple of 16.

    Where ``z**count = 1``, ``inv(z - A)`` is a finite sum of powers of A times
    ``inv(I - A**count)``, so one FFT gives every frequency exactly.
    """
    model, scale = standardize(model)
    targets = jnp.arange(len(scale)) if targets is None else targets
    rows, power = observability(model.output[targets], predictor(model), count)
    taps = rows @ lapack.solve(jnp.eye(len(power), dtype=power.dtype) - power, model.gain)
    spectrum = jnp.fft.rfft(jnp.roll(taps, 1, axis=0), axis=0)
    eye = jnp.eye(len(scale), dtype=power.dtype)
    return _links_from_inverse(eye[targets] - spectrum, scale, targets)


@kernel()
def delays(
    responses: Float[ArrayLike, "*link lag"], *, sfreq: float = 1.0
) -> Float[Array, "*link"]:
    """Return the lag at which each impulse response is largest in size, NaN if it is all zero.

    A parabola through the three samples at the peak places it between samples.

    Parameters
    ----------
    responses : (..., lag)
        From `impulse_responses`.
    sfreq : float
        The sampling rate in Hz.

    Returns
    -------
    (...)
        Seconds, or samples if `sfreq` is left at 1.
    """
    responses = as_float(responses)
    peak = jnp.abs(responses).argmax(-1, keepdims=True)
    around = jnp.clip(peak + jnp.arange(-1, 2), 0, responses.shape[-1] - 1)
    before, top, after = jnp.moveaxis(jnp.take_along_axis(responses, around, -1), -1, 0)
    before, after = safe_divide(before, top), safe_divide(after, top)
    shift = safe_divide(after - before, 2 * (2 - before - after))
    lag = jnp.clip(peak[..., 0] + shift, 0, responses.shape[-1] - 1)
    return jnp.where(top == 0, jnp.nan, lag / sfreq)
