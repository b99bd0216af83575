"""Confidence regions of fitted dipoles, linearised or by bootstrap, and which to rely on.

An average shows its noise only in the residual and the baseline, from which the regions here come.
`find_sources` has the trials' scatter too. Both radii are then judged by `judge_places`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import chdtri

from ...forward import Head, Sensors, lead_field
from ...forward.fields import as_field
from ...forward.head import nan_out_of_bounds
from ...forward.tree import as_array, as_points
from ...numerics import InputError, Status, highest_precision, kernel, lapack
from ...numerics.batching import each
from ...numerics.display import position_columns, table_html
from ...numerics.gradients import no_gradient, refuse_gradient
from ...numerics.least_squares import minimize
from ...numerics.linalg import descending_eigh
from ...numerics.scaling import least, magnitude, safe_divide, safe_norm, safe_sqrt
from ...numerics.status import finite_status
from ...numerics.tracing import AnyArray
from ..inputs import compress, independent_share, whiten
from ..source_options import SourceOptions, eeg_alone
from .fit import DipoleFit, count_free_positions
from .model import DipoleModel, FitSetup, Orientation, Unknowns, as_setup


class Confidence(NamedTuple):
    """An ellipsoid about each fitted position.

    Attributes
    ----------
    positions : (dipole, 3)
        The centres, in metres.
    covariance : (dipole, 3, 3)
        Of each position, in square metres.
    semi_axes : (dipole, 3, axis)
        Each ellipsoid's semi-axes as columns, longest first, in metres.
    volume : (dipole,)
        Cubic metres.
    samples : (resample, dipole, 3) or None
        The bootstrap's positions.
    """

    positions: Float[Array, "dipole 3"]
    covariance: Float[Array, "dipole 3 3"]
    semi_axes: Float[Array, "dipole 3 3"]
    volume: Float[Array, " dipole"]
    samples: Float[Array, "resample dipole 3"] | None = None

    @property
    def status(self) -> Array:
        """A `Status`: ``DEGENERATE`` if the data do not bound some dipole's region."""
        return finite_status((self.covariance, 3), (self.semi_axes, 3), failure=Status.DEGENERATE)

    @highest_precision
    def contains(self, positions: Float[ArrayLike, "dipole 3"]) -> Bool[Array, " dipole"]:
        """Say whether each dipole's ellipsoid holds the position in the same row."""
        offsets = jnp.asarray(positions) - self.positions
        return jnp.sum(lapack.solve(self.semi_axes, offsets[..., None]) ** 2, axis=(-2, -1)) <= 1

    def _repr_html_(self) -> str:
        lengths = 1e3 * np.linalg.norm(self.semi_axes, axis=-2)
        columns = {
            "longest semi-axis (mm)": lengths[..., 0],
            "shortest semi-axis (mm)": lengths[..., 2],
            "volume (mm³)": 1e9 * np.asarray(self.volume),
        }
        return table_html(position_columns(self.positions) | columns, "dipole")


def dipole_confidence(
    fit: DipoleFit,
    field: Float[ArrayLike, "channel time"],
    sensors: Sensors,
    head: Head,
    *,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    level: float = 0.95,
    n_independent: ArrayLike | None = None,
    noise: Float[ArrayLike, "channel sample"] | None = None,
) -> Confidence:
    """Return linearised confidence regions, with all moments and the other dipoles unknown too.

    Parameters
    ----------
    fit : DipoleFit
        A fit without ties.
    field, sensors, head, noise_cov, orientation, mirror
        As given to `fit_dipoles`. The noise's level is taken from the residual, so the scale of
        `noise_cov` does not matter and a poor model widens the regions.
    level : float
        The probability that a region holds its dipole's true position.
    n_independent : float, optional
        How many independent samples the field is worth, if its noise is correlated in time.
    noise : (channel, sample), optional
        Noise like the field's, such as its baseline. The brain's noise looks like dipoles, and
        moves a fit more than its residual shows. Each dipole gets the larger of the two regions.

    Returns
    -------
    Confidence
        An ellipsoid for each dipole, in metres.
    """
    field = as_field(field, sensors)
    noise = None if noise is None else as_field(noise, sensors)
    setup = as_setup(sensors, head, noise_cov, mirror)
    positions = _fitted_positions(fit, setup, orientation, level)
    share = independent_share(n_independent, field.shape[1])
    regions = _linearised(positions, field, noise, setup, share, chdtri(3, 1 - level), orientation)
    if orientation == "fixed":  # The directions are taken from the field, and then held still.
        inputs = positions, field, noise, setup, share
        return refuse_gradient(regions, inputs, "dipole_confidence of fixed dipoles")
    return regions


@kernel("orientation")
def _linearised(
    positions: Array,
    field: Array,
    noise: Array | None,
    setup: FitSetup,
    share: Array,
    quantile: Array,
    orientation: Orientation,
) -> Confidence:
    weights = setup.weights
    data, unit = whiten(field, weights)
    data = compress(data)
    unknowns = _unknowns(positions, data, setup, orientation)
    x = unknowns.start
    left = unknowns.residual(x, data)
    n_series = len(positions) * unknowns.unpack(x)[1].shape[-1]
    freedom = jnp.maximum((weights.rank - n_series) * field.shape[1] - x.size, 1)
    variance = jnp.sum(left**2) / freedom / share
    # The sandwich form: noise in the fitted moments adds to the scatter but not to the curvature.
    jacobian = jax.jacfwd(unknowns.residual)(x, data - left).reshape(-1, x.size)
    hessian = jax.hessian(lambda x: jnp.sum(unknowns.residual(x, data) ** 2) / 2)(x)
    to_positions = jax.jacfwd(unknowns.positions)(x).reshape(-1, x.size)
    response = (to_positions @ lapack.solve(hessian, jacobian.T)).reshape(len(positions), 3, -1)
    # To first order in 1 / freedom, this turns the chi-squared quantile into Fisher's.
    quantile *= 1 + (quantile - 1) / (2 * freedom * share)
    covariance = variance * response @ response.mT
    if noise is not None:
        moves = response.reshape(len(positions), 3, *data.shape) @ weights.matrix @ (noise / unit)
        measured = jnp.einsum("dars,dbrs->dab", moves, moves) / (noise.shape[1] * share)
        larger = jnp.trace(measured - covariance, axis1=1, axis2=2) > 0
        covariance = jnp.where(larger[:, None, None], measured, covariance)
    return _regions(positions, covariance, quantile)


@no_gradient()
def bootstrap_dipoles(
    fit: DipoleFit,
    trials: Float[ArrayLike, "trial channel time"],
    sensors: Sensors,
    head: Head,
    *,
    noise_cov: Any = None,
    orientation: Orientation = "rotating",
    mirror: bool = False,
    level: float = 0.95,
    n_resamples: int = 200,
    seed: ArrayLike = 0,
) -> Confidence:
    """Return confidence regions from fits to averages of trials drawn with replacement.

    Unlike `dipole_confidence`, this holds for noise of any correlation in space and time.

    Parameters
    ----------
    fit : DipoleFit
        A fit without ties to the mean of `trials`. Every resample is refined from it, so dipoles
        keep their order.
    trials : (trial, channel, time)
    sensors, head, noise_cov, orientation, mirror
        As given to `fit_dipoles`.
    level : float
        The share of the resampled positions that each region holds.
    n_resamples, seed : int

    Returns
    -------
    Confidence
        An ellipsoid for each dipole, in metres.
    """
    setup = as_setup(sensors, head, noise_cov, mirror)
    positions = _fitted_positions(fit, setup, orientation, level)
    trials = as_array(trials)
    if trials.ndim != 3 or trials.shape[1] != len(sensors) or len(trials) < 2:
        raise InputError(
            f"trials has shape {trials.shape}; pass (trial, {len(sensors)}, time) with at least "
            "two trials"
        )
    if n_resamples < 10:
        raise InputError(f"n_resamples is {n_resamples}; a region needs at least 10")
    keys = jax.random.split(jax.random.key(seed), n_resamples)
    return _bootstrap(positions, trials, setup, keys, level, orientation)


@kernel("orientation")
def _bootstrap(
    positions: Array,
    trials: Array,
    setup: FitSetup,
    keys: Array,
    level: ArrayLike,
    orientation: Orientation,
) -> Confidence:
    mean = whiten(trials.mean(axis=0), setup.weights)[0]
    unknowns = _unknowns(positions, mean, setup, orientation)
    count = len(trials)

    def refit(key: Array) -> Array:
        draws = jax.random.randint(key, (count,), 0, count, jnp.int32)
        average = jnp.tensordot(jnp.bincount(draws, length=count) / count, trials, 1)
        data = compress(whiten(average, setup.weights)[0])
        found = minimize(lambda x: unknowns.residual(x, data), unknowns.start, clip=unknowns.clip)
        return unknowns.positions(found.x)

    samples = each(refit, keys)
    # Resampling n trials gives their mean (n - 1) / n of its variance.
    offsets = (samples - positions).transpose(1, 2, 0) * np.sqrt(count / (count - 1))
    covariance = offsets @ offsets.mT / len(keys)
    scale = magnitude(covariance, axis=(1, 2), keepdims=True)
    distances = jnp.sum(offsets * (lapack.pinv(covariance / scale) @ offsets) / scale, axis=1)
    quantile = jnp.quantile(distances, level, axis=1, keepdims=True)
    return _regions(positions, covariance, quantile)._replace(samples=samples)


def _unknowns(positions: Array, data: Array, setup: FitSetup, orientation: Orientation) -> Unknowns:
    model = DipoleModel(setup)
    return Unknowns(model, model.scale(positions[:: 1 + setup.mirror]), data, orientation)


def _fitted_positions(fit: DipoleFit, setup: FitSetup, orientation: str, level: float) -> Any:
    if not isinstance(fit, DipoleFit) or np.ndim(fit.positions) != 2:
        raise InputError("fit must be one result of fit_dipoles; use jax.vmap for a batch of them")
    count_free_positions(len(fit.positions), len(setup.sensors), orientation, setup.mirror)
    if not 0 < level < 1:
        raise InputError(f"level is {level}; pass a probability such as 0.95")
    return nan_out_of_bounds(as_points(fit.positions, "fit.positions"), setup.sensors, setup.head)


def _regions(positions: Array, covariance: Array, quantile: Array) -> Confidence:
    variances, directions = jax.vmap(descending_eigh)(covariance)
    lengths = safe_sqrt(variances * quantile)
    volume = 4 * np.pi / 3 * jnp.prod(lengths, axis=1)
    return Confidence(positions, covariance, directions * lengths[:, None], volume)


class Trust(NamedTuple):
    """The fields of `Sources` that say how far to trust each position."""

    on_edge: Bool[Array, " source"]
    depth: Float[Array, " source"]
    too_deep: Bool[Array, " source"]
    confidence_radius: Float[Array, " source"]
    reliable: Bool[Array, " source"]

    def of_fit(self, gof: Array, peaks: Array, options: SourceOptions) -> "Trust":
        """Also doubt a fit that explains little, and moments that cortex cannot have."""
        sound = (gof >= options.least_gof) & (jnp.abs(peaks) <= options.strongest)
        return self._replace(reliable=self.reliable & sound)


def judge_places(
    positions: Array, scatter: Array, sensors: Sensors, head: Head, options: SourceOptions
) -> Trust:
    """Add the model's error to the radii of the dipoles' `scatter`, and judge their places."""
    beyond = head.origin + 1.01 * (positions - head.origin)
    on_edge = jnp.abs(head.region(sensors).clip(beyond) - beyond).max(axis=1) > 1e-6
    depth = jax.vmap(least)(jnp.linalg.norm(positions[:, None] - sensors.positions, axis=-1))
    electric = eeg_alone(sensors)
    too_deep = (depth > options.deepest) & electric
    # The model's error is a bias, which the noise may push further the same way.
    radius = scatter + options.model_error[electric]
    usual = jnp.hypot(scatter, options.model_error[electric])
    reliable = (usual <= options.widest[electric]) & ~(on_edge | too_deep)
    return Trust(on_edge, depth, too_deep, radius, reliable)


class FitSummary(NamedTuple):
    """The `fitted` field, the whitened share that it explains, and each moment's length."""

    fitted: Float[Array, "channel time"]
    gof: Float[Array, ""]
    sample_gof: Float[Array, " time"]
    sizes: Float[Array, "dipole time"]


@kernel()
def summarize_fit(
    fit: DipoleFit, field: Any, sensors: Sensors, head: Head, white: AnyArray
) -> FitSummary:
    fitted = jnp.einsum("cdk,dkt->ct", lead_field(sensors, head, fit.positions), fit.moments)
    unit, size = magnitude(field), magnitude(fit.moments)
    total, left = (jnp.sum((white @ (x / unit)) ** 2, axis=0) for x in (field, field - fitted))
    return FitSummary(
        fitted,
        1 - left.sum() / total.sum(),
        safe_divide(total - left, total),
        size * safe_norm(fit.moments.mT / size),
    )


@kernel("options")
def judge_fit(
    regions: Confidence, summary: FitSummary, sensors: Sensors, head: Head, options: SourceOptions
) -> Trust:
    longest = jnp.linalg.norm(regions.semi_axes[..., 0], axis=1)
    trust = judge_places(regions.positions, longest, sensors, head, options)
    return trust.of_fit(summary.gof, summary.sizes.max(axis=1), options)
