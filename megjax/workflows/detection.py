"""Is there another source? A dipole scan of the response's time-frequency atoms.

An evoked response fills a small part of its window, and noise is strongest at low frequencies, so a
weak source drowns among the singular values of the whole average. Cut into atoms, each brief and
within one band, it stands out in a few of them, whose noise is that band's covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft, linalg

from ..forward import Head, Sensors, lead_field
from ..forward.regions import unit_ball
from ..numerics import kernel
from ..numerics.tracing import AnyArray
from .prepare import Prepared

_N_POINTS = 2000
# The chi-squared above which an atom counts as evidence, by the number of a dipole's moments.
_ACTIVE = {2: 10.0, 3: 12.2}
_DISAGREEING = 1.5  # the trials' scatter in an atom, over that of noise


class Atoms(NamedTuple):
    """Chosen atoms: their orthonormal `courses` (atom, time), weights, and noise covariance."""

    courses: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray


class _Band(NamedTuple):
    courses: np.ndarray  # (atom, time)
    covariance: np.ndarray  # of an atom's noise, (channel, channel)
    white: np.ndarray  # (direction, channel)
    atoms: np.ndarray  # whitened, (direction, atom)
    deviations: (
        np.ndarray
    )  # of the groups of trials, as noise of the mean: (direction, group, atom)
    scatter: np.ndarray  # their covariance, (direction, direction)


@kernel()
def _tangential_gain(sensors: Sensors, head: Head, positions: AnyArray) -> Array:
    """Return the fields of each position's observable moments, as (position, axis, channel)."""
    gain = lead_field(sensors, head, positions)
    return head.moment_axes(jnp.asarray(positions)).mT @ gain.transpose(1, 2, 0)


@kernel()
def _grid(sensors: Sensors, head: Head) -> tuple[Array, Array]:
    points = head.region(sensors).spread(_N_POINTS)
    return points, _tangential_gain(sensors, head, points)


@kernel()
def _inside(sensors: Sensors, head: Head, positions: AnyArray) -> tuple[Array, Array]:
    points = head.region(sensors).clip(jnp.asarray(positions))
    return points, _tangential_gain(sensors, head, points)


@kernel()
def _whiten(gain: AnyArray, white: AnyArray, scatter: AnyArray) -> tuple[Array, Array]:
    """Return whitened gains, and the factor by which the trials scatter more than noise there."""
    whitened = jnp.inner(gain, white)
    power = (whitened**2).sum(axis=(1, 2))
    return whitened, ((whitened @ scatter) * whitened).sum(axis=(1, 2)) / (power + (power == 0))


class Detector:
    """Scans of one response. `threshold` is the evidence that noise does not reach anywhere."""

    def __init__(self, prepared: Prepared) -> None:
        assert prepared.head is not None
        self._geometry = prepared.sensors, prepared.head
        self._bands = _cut(prepared)
        self._points, gain = map(np.asarray, _grid(*self._geometry))
        self._active = _ACTIVE[gain.shape[1]]
        self._scans = [self._whitened(gain, band) for band in self._bands]
        self._levels = [np.median((scan[0] ** 2).sum(axis=(1, 2))) for scan in self._scans]
        self.threshold = 60 + 0.04 * sum(len(band.courses) for band in self._bands)

    def best(
        self, found: np.ndarray, enough: float, error: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Return the point with most evidence beyond the sources `found`, and that evidence.

        Where the grid shows less than `enough`, the surroundings of its best points are searched
        too: in clean data a source between the points can show a tenth of its evidence. The head
        model's `error` (channel, time) is taken from the response first.
        """
        gain, points = self._gain(found), self._points
        evidence = self._evidence(self._scans, gain, error)
        if evidence.max() < enough:
            sensors, head = self._geometry
            region = head.region(sensors)
            offsets = 0.1 * float(region.size) * unit_ball(64)
            nearby = (points[np.argsort(-evidence)[:8], None] + offsets).reshape(-1, 3)
            nearby, fields = map(np.asarray, _inside(sensors, head, nearby))
            closer = self._evidence(
                [self._whitened(fields, band) for band in self._bands], gain, error
            )
            points, evidence = np.vstack([points, nearby]), np.append(evidence, closer)
        return points[evidence.argmax()], float(evidence.max())

    def _evidence(
        self, scans: list[tuple[np.ndarray, np.ndarray]], gain: np.ndarray, error: np.ndarray | None
    ) -> np.ndarray:
        powers = [
            _explained(
                band.atoms - (0 if error is None else band.white @ error @ band.courses.T),
                *scan,
                gain @ band.white.T,
            )
            for band, scan in zip(self._bands, scans, strict=True)
        ]
        return np.maximum(0, np.hstack(powers) - self._active).sum(axis=1)

    def support(self, positions: np.ndarray) -> tuple[np.ndarray, Atoms]:
        """Return each source's evidence beyond the others, and the atoms in which any has some."""
        gain, evidence = self._gain(positions), np.zeros(len(positions))
        courses, weights, covariance = [], [], 0
        for band, level in zip(self._bands, self._levels, strict=True):
            whitened, inflation = self._whitened(gain, band)
            columns = np.concatenate([band.atoms[:, None], band.deviations], axis=1)
            powers = np.array(
                [
                    _explained(
                        columns.reshape(len(columns), -1),
                        whitened[[k]],
                        inflation[[k]],
                        np.delete(whitened, k, axis=0),
                    )
                    for k in range(len(positions))
                ]
            ).reshape(len(positions), *columns.shape[1:])
            # An atom in which the trials plainly disagree, as at an artefact, counts for less.
            powers = powers[:, 0] / np.maximum(
                1, powers[:, 1:].mean(axis=1) / (_DISAGREEING * gain.shape[1])
            )
            excess = np.maximum(0, powers - self._active)
            evidence += excess.sum(axis=1)
            courses.append(band.courses[excess.any(axis=0)])
            # One covariance must serve all bands: each is scaled to like noise, and mixed as the
            # sources have evidence in it.
            weights.append(np.full(len(courses[-1]), np.sqrt(level / self._levels[0])))
            covariance += (excess.sum() + 1e-9) * level / self._levels[0] * band.covariance
        return evidence, Atoms(
            np.concatenate(courses), np.concatenate(weights), np.asarray(covariance)
        )

    def _gain(self, positions: np.ndarray) -> np.ndarray:
        if not len(positions):
            return np.zeros((0, 1, len(self._geometry[0])))
        return np.concatenate([_tangential_gain(*self._geometry, one[None]) for one in positions])

    @staticmethod
    def _whitened(gain: np.ndarray, band: _Band) -> tuple[np.ndarray, np.ndarray]:
        whitened, inflation = map(np.asarray, _whiten(gain, band.white, band.scatter))
        return whitened, np.maximum(1, inflation)


def _explained(
    atoms: np.ndarray, gain: np.ndarray, inflation: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Return the power (position, atom) that a dipole explains and the `others` do not."""
    basis = linalg.orth(others.reshape(-1, others.shape[-1]).T) if len(others) else atoms[:, :0]
    rows = gain.reshape(-1, gain.shape[-1])
    shared = (rows @ basis).reshape(*gain.shape[:2], -1)
    whole = np.einsum("pac,pbc->pab", gain, gain)
    ridge = 1e-6 * np.trace(whole, axis1=1, axis2=2)[:, None, None] + 1e-300
    gram = whole - shared @ shared.mT + ridge * np.eye(gain.shape[1])
    products = rows @ (atoms - basis @ (basis.T @ atoms))
    scores = np.linalg.inv(np.linalg.cholesky(gram)) @ products.reshape(*gain.shape[:2], -1)
    return (scores**2).sum(axis=1) / inflation[:, None]


def _cut(prepared: Prepared) -> list[_Band]:
    """Split the cosine transform into the bands, and turn each band back into time."""
    n_parts, _, n_times = prepared.parts.shape
    rank = int(prepared.white.rank)
    common = prepared.white.matrix[:rank]
    cosines = fft.dct(np.eye(n_times), norm="ortho", axis=0)
    limits = np.clip(np.round(2 * n_times * prepared.edges).astype(int), 1, n_times)
    bands = []
    for low, high, covariance in zip(limits, limits[1:], prepared.bands, strict=False):
        if high == low:
            continue
        courses = fft.idct(cosines[low:high], norm="ortho", axis=0)
        inner = common @ covariance @ common.T
        root = linalg.cholesky(inner + 1e-6 * np.trace(inner) / rank * np.eye(rank), lower=True)
        white = linalg.solve_triangular(root, common, lower=True)
        atoms = white @ (prepared.parts @ courses.T)
        mean = atoms.mean(axis=0)
        deviations = (atoms - mean).transpose(1, 0, 2) / np.sqrt(n_parts - 1)
        # Data without noise scatter by rounding alone, which is no measure of the response.
        unit = np.sqrt(max(np.mean(deviations**2), 1e-12 * np.mean(atoms**2)))
        flat = deviations.reshape(rank, -1) / unit
        scatter = flat @ flat.T / flat.shape[1]
        bands.append(
            _Band(
                courses, unit**2 * covariance, white / unit, mean / unit, deviations / unit, scatter
            )
        )
    return bands
