"""The explicit method of Nara (2011): moments of the field, a polynomial, and its roots.

With b the radial field on the unit sphere, w = x + iy and <.> the mean over that sphere,

    c_m = (2m + 3) / (m + 1) <b w**(m + 1)>,    d_m = (2m + 3) <b w**m z>.

A source at (x, y, z) has the projection S = x + iy, and adds to these moments

    c_m += mu S**m + m nu S**(m - 1),
    d_m += M_z S**m + m (mu z + tau) S**(m - 1) + m (m - 1) nu z S**(m - 2),

M is the source's magnetic moment about the origin, and ``mu = M_x + i M_y``. nu and tau are like
parts of its quadrupole, and vanish for a dipole. If the polynomial P has the roots S, then

    sum over k of p_k c_(m + k) = 0  for every m,

with p the coefficients of P for dipoles, and of its square for quadrupoles. So c gives P, its roots
are the projections, and d then gives the heights. `exact_sources` does that as Nara does, and
`weighted_positions` in noise. `explicit.py` has the public call.

Two sources with one projection cannot be told apart. So moments are taken in several *frames*, or
turned axes, and `polish.py` keeps the solution that fits the sensors best. They are stored as real
parts followed by imaginary parts.
Polynomials list their coefficients from the constant up; solvers leave out the leading 1.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ...forward.harmonics import harmonic_indices, irregular_gradients, regular_harmonics
from ...numerics import lapack, magnitude, safe_divide
from ...numerics.batching import each
from ...numerics.least_squares import minimize
from ...timeseries import whitener
from ..dipoles.model import DipoleModel
from ..projection import unexplained_near

DEGREE = 16
_SOURCE_RADIUS = 0.8  # of the search region: the prior is that of random dipoles within it
_NOISE_LEVELS = np.geomspace(1e-3, 3, 36)  # of the data's RMS; a lower floor amplifies truncation
Method = Literal["robust", "prony", "elimination", "pairing"]
_N_REFINED = 3


class Moments(NamedTuple):
    """Each frame's c and d, and the matrices that give their errors unit variance."""

    values: Float[Array, "frame 2 part"]
    whiteners: Float[Array, "frame 2 part part"]


def exact_sources(
    moments: Float[Array, "2 part"], n: int, method: Method
) -> tuple[Float[Array, "n 3"], Complex[Array, "order n"]]:
    """Return positions from the fewest moments, unweighted, and each source's mu and any nu.

    `prony` serves dipoles; `elimination` and `pairing` are Nara's two ways for quadrupoles.
    """
    c, d = as_complex(moments / magnitude(moments))
    order = 1 if method == "prony" else 2
    if method == "pairing":
        projections = pairing(c, n)
    else:
        projections = _roots(prony(c, n) if method == "prony" else elimination(c, n))

    def coefficients(values: Array, order: int) -> Array:
        powers = _powers(projections, order * n, order - 1).reshape(order * n, -1)
        return lapack.solve(powers.T, values[: order * n]).reshape(order, n)

    strengths = coefficients(c, order)
    heights = (coefficients(d, order + 1)[-1] / strengths[-1]).real
    return jnp.stack([projections.real, projections.imag, heights], axis=1), strengths


def prony(c: Array, n: int) -> Complex[Array, " n"]:
    """Return the monic polynomial whose roots are the projections of n dipoles (eq. 12)."""
    return lapack.solve(_hankel(c, n, n), -c[n : 2 * n])


def elimination(c: Array, n: int) -> Complex[Array, " n"]:
    """Return the polynomial of n quadrupolar sources, as the square root of Prony's of order 2n."""
    square = prony(c, 2 * n)[::-1]
    root: list[Array] = []
    for k in range(n):
        root.append((square[k] - sum(root[j] * root[k - 1 - j] for j in range(k))) / 2)
    return jnp.stack(root[::-1])


def quadric_solutions(c: Array, n: int) -> Complex[Array, "solution n"]:
    """Return all 2**n monic polynomials P whose squares annihilate c at n shifts (eq. 16).

    The null space of the equations' Macaulay matrix is spanned by the solutions' monomials, which
    are the eigenvectors of multiplication by any linear form.
    """
    multiples, products = _macaulay_tables(n)
    equations = _hankel(c, n, 2 * n + 1)
    equations /= magnitude(equations, axis=1, keepdims=True)
    matrix = jnp.einsum("mk,rkc->mrc", equations, multiples).reshape(-1, multiples.shape[-1])
    null = lapack.svd(_finite(matrix))[2][-(2**n) :].conj().T
    shifted = null[products]
    form = jnp.tensordot(np.exp(1j * np.arange(1, n + 1) ** 2), shifted[:n], 1)
    vectors = lapack.eig(_finite(lapack.pinv(shifted[n]) @ form))[1]
    values = shifted[:, -1] @ vectors
    return (values[:n] / values[n]).T


def pairing(c: Array, n: int) -> Complex[Array, " n"]:
    """Return the mean of the closest solutions of the systems that start at m = 0 and m = 1."""
    first, second = _roots(jax.vmap(quadric_solutions, (0, None))(_hankel(c, 2, 3 * n), n))
    second = second[:, np.array([*itertools.permutations(range(n))])].reshape(-1, n)
    gaps = jnp.sum(jnp.abs(first[:, None] - second) ** 2, axis=-1)
    one, other = jnp.divmod(jnp.argmin(gaps), len(second))
    return (first[one] + second[other]) / 2


def pencil(c: Array, n: int) -> Complex[Array, "n n"]:
    """Return the matrix pencil of order n on 2n + 2 moments; its eigenvalues are projections."""
    subspace = lapack.svd(_finite(_hankel(c, n + 2, n + 1)), full_matrices=False)[0][:, :n]
    return lapack.pinv(subspace[:-1]) @ subspace[1:]


def by_quadrature(
    offsets: Float[Array, "channel 3"],
    areas: Float[Array, " channel"],
    frames: np.ndarray,
    count: int,
) -> Callable[[Array], Moments]:
    """Return the map to moments from radial fields at `offsets`, on a sphere about the origin."""
    rule = _integrands(offsets, frames, count) * areas / areas.sum()
    whiteners = _whiteners(rule)

    def moments(field: Array) -> Moments:
        noise = jnp.finfo(field.dtype).eps ** 0.75 * magnitude(field)
        return Moments(rule @ field, whiteners / noise)

    return moments


def by_harmonics(model: DipoleModel, frames: np.ndarray, count: int) -> Callable[[Array], Moments]:
    """Return the map to moments from a whitened field, for sensors of any kind and coverage.

    The field is expanded in internal harmonics under a Gaussian prior, and the moments are those of
    the posterior. The prior is the power in each degree of random dipoles within the head. In the
    design's singular directions the field's `parts` are independent, with the variances
    ``singular**2 + ratio``. That ratio of noise to signal is the one that makes them most likely.
    """
    degrees, weights = harmonic_indices(DEGREE)[0], model.weights
    variances = degrees * (degrees + 1) / ((2 * degrees + 1) ** 2 * (2 * degrees + 3))
    prior = np.sqrt(variances) * _SOURCE_RADIUS**degrees
    basis = model.sensors.measure(lambda points: irregular_gradients(model.scale(points), DEGREE))
    design = weights.matrix @ basis * (-prior / (degrees + 1))
    design /= magnitude(design)
    design *= jnp.sqrt(weights.rank) / jnp.linalg.norm(design)
    missing = max(len(degrees) - len(design), 0)
    padded = jnp.pad(design, ((0, missing), (0, 0)))
    left, singular, right = lapack.svd(padded, full_matrices=False)
    directions, areas = gauss_sphere(DEGREE + 1)
    rule = _integrands(jnp.asarray(directions), frames, count) * areas
    loadings = rule @ (regular_harmonics(directions, DEGREE) * prior @ right.T)
    ratios = jnp.asarray(_NOISE_LEVELS[:, None] ** 2)

    def moments(data: Array) -> Moments:
        parts = data @ left[: len(design)]
        outside = jnp.sum((data - left[: len(design)] @ parts) ** 2)
        misfits = jnp.sum(parts**2 / (singular**2 + ratios), axis=1) + outside / ratios[:, 0]
        volumes = jnp.sum(jnp.log1p(singular**2 / ratios), axis=1)
        best = jnp.argmin(weights.rank * jnp.log(misfits * ratios[:, 0]) + volumes)
        totals = singular**2 + ratios[best]
        spread = jnp.sqrt(misfits[best] / weights.rank * ratios[best] / totals)
        return Moments(loadings @ (parts * singular / totals), _whiteners(loadings * spread))

    return moments


def _integrands(
    points: Array, frames: np.ndarray, count: int
) -> Float[Array, "frame 2 part point"]:
    x, y, z = jnp.einsum("fij,pj->ifp", frames, points)[:, :, None]
    orders = np.arange(count)[:, None]
    planar = jax.lax.complex(x, y)
    powers = integer_powers(planar, orders) * (2 * orders + 3)
    both = jnp.stack([powers * planar / (orders + 1), powers * z], axis=1)
    return jnp.concatenate([both.real, both.imag], axis=2)


def weighted_positions(
    moments: Float[Array, "2 part"],
    whiteners: Float[Array, "2 part part"],
    n: int,
    quadrupoles: bool,
) -> Float[Array, "n 3"]:
    """Return positions within the unit ball from all moments of one frame, weighted by their noise.

    The algebraic solutions that fit best are refined on c, and the heights then come from d. The
    cost is what the best amplitudes leave of the whitened moments, for given projections.
    """
    c, count = as_complex(moments[0] / magnitude(moments[0])), moments.shape[1] // 2
    target = whiteners[0] @ moments[0]
    scale = magnitude(target)

    def patterns(planar: Array) -> Float[Array, "n term part"]:
        rows = _powers(lax.complex(*planar.T), count, int(quadrupoles)).swapaxes(0, 1)
        return _as_parts(jnp.concatenate([rows, 1j * rows], axis=1))

    def weigh(parts: Array) -> Array:
        return parts @ whiteners[0].T / scale

    def residual(planar: Array) -> Array:
        return unexplained_near(patterns, weigh, planar, target[None] / scale, _exact_basis)

    starts = pencil(c, n)[None]
    if quadrupoles:
        polynomials = jnp.concatenate([quadric_solutions(c, n), elimination(c, n)[None]])
        starts = jnp.concatenate([starts, jax.vmap(_companion)(polynomials)])
    starts = lapack.eigvals(_finite(starts))
    starts = _within_ball(jnp.stack([starts.real, starts.imag], axis=-1))
    if quadrupoles:
        costs = each(lambda planar: jnp.sum(residual(planar) ** 2), starts)
        starts = starts[jnp.argsort(costs)[:_N_REFINED]]
    refine = functools.partial(minimize, residual, clip=_within_ball, max_steps=20, least_gain=1e-4)
    found = each(refine, starts)
    planar = found.x[jnp.argmin(found.cost)]

    design = weigh(patterns(planar)).reshape(-1, len(target)).T
    strengths = as_complex(_solve(design, target / scale).reshape(n, -1))
    mu, nu = strengths[:, :1], strengths[:, -1:] * quadrupoles
    value, slope, bend = _powers(lax.complex(*planar.T), count, 2)
    # The rows are the slopes of d in each source's z, M_z, and the two parts of tau.
    # tau is about as large as nu. That prior lets mu give the height of a source with little nu.
    rows = [mu * slope + nu * bend, value, 2 * jnp.abs(nu) * slope, 2j * jnp.abs(nu) * slope]
    system = jnp.concatenate(
        [whiteners[1] @ _as_parts(jnp.concatenate(rows)).T, jnp.eye(2 * n, 4 * n, 2 * n)]
    )
    heights = _solve(system, jnp.pad(whiteners[1] @ moments[1], (0, 2 * n)))[:n]
    return _within_ball(jnp.column_stack([planar, heights]))


def icosahedral_frames() -> Float[np.ndarray, "7 3 3"]:
    """Return the head frame, and six with z through the vertices of an icosahedron, as rows."""
    golden = (1 + np.sqrt(5)) / 2
    poles = np.array([np.roll([0, sign, golden], shift) for sign in (1, -1) for shift in range(3)])
    poles /= np.linalg.norm(poles, axis=1, keepdims=True)
    firsts = np.cross([1.0, 1.0, 1.0], poles)
    firsts /= np.linalg.norm(firsts, axis=1, keepdims=True)
    return np.concatenate([np.eye(3)[None], np.stack([firsts, np.cross(poles, firsts), poles], 1)])


def gauss_sphere(n_rings: int) -> tuple[Float[np.ndarray, "point 3"], Float[np.ndarray, " point"]]:
    """Return directions and weights that average polynomials below degree 2 `n_rings` exactly."""
    heights, weights = np.polynomial.legendre.leggauss(n_rings)
    rings = np.sqrt(1 - heights**2)[:, None] * np.exp(1j * np.pi * np.arange(2 * n_rings) / n_rings)
    points = np.stack([rings.real, rings.imag, np.broadcast_to(heights[:, None], rings.shape)], -1)
    return points.reshape(-1, 3), np.repeat(weights, 2 * n_rings) / (4 * n_rings)


def integer_powers(base: Array, exponents: np.ndarray) -> Array:
    """Raise to whole powers by repeated squaring, which unlike ``pow`` is exact and smooth at 0."""
    result = jnp.where(exponents & 1, base, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        base *= base
        result *= jnp.where(exponents >> bit & 1, base, 1)
    return result


def _whiteners(errors: Float[Array, "frame 2 part cause"]) -> Array:
    whiten = jax.vmap(jax.vmap(lambda cov: whitener(cov, rank=errors.shape[2]).matrix))
    return whiten(errors @ errors.mT)


def as_complex(parts: Float[Array, "... part"]) -> Complex[Array, "... moment"]:
    return lax.complex(*jnp.split(parts, 2, axis=-1))


def _as_parts(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag], axis=-1)


def _hankel(c: Array, n_rows: int, n_columns: int) -> Array:
    return c[np.arange(n_rows)[:, None] + np.arange(n_columns)]


def _powers(projections: Array, count: int, n_derivatives: int) -> Complex[Array, "order source m"]:
    """Return S**m and its first derivatives in S, for m below `count`."""
    orders, derivatives = np.arange(count), np.arange(n_derivatives + 1)[:, None, None]
    factors = np.cumprod(np.where(derivatives > 0, orders - derivatives + 1, 1), axis=0)
    return integer_powers(projections[:, None], np.maximum(orders - derivatives, 0)) * factors


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _companion(polynomial: Array) -> Array:
    """Return the matrix whose eigenvalues are the roots of a monic polynomial, less its 1."""
    size = len(polynomial)
    return jnp.eye(size, k=1, dtype=polynomial.dtype).at[-1].set(-polynomial)


def _roots(polynomials: Array) -> Array:
    return lapack.eigvals(_finite(jnp.vectorize(_companion, signature="(n)->(n,n)")(polynomials)))


def _macaulay_tables(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Index the monomials up to degree n + 1 in n unknowns, with unknown n standing for 1.

    The first table takes a quadric's Hankel entries to its multiples' coefficients. The second
    gives the product of each monomial up to degree n, the constant last, with each unknown.
    """

    def monomials(degree: int) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(n + 1), degree))

    column = {monomial: number for number, monomial in enumerate(monomials(n + 1))}
    multiples = np.zeros((len(monomials(n - 1)), 2 * n + 1, len(column)))
    for row, factor in enumerate(monomials(n - 1)):
        for i, j in itertools.product(range(n + 1), repeat=2):
            multiples[row, i + j, column[tuple(sorted((*factor, i, j)))]] += 1
    products = [[column[tuple(sorted((*low, i)))] for low in monomials(n)] for i in range(n + 1)]
    return multiples, np.array(products)


def _exact_basis(rows: Array) -> tuple[Array, Array]:
    """Orthonormalise by QR: powers of S are too nearly dependent for the normal equations."""
    basis, upper = lapack.qr(rows.T)
    return basis.T, lapack.solve_triangular(upper, jnp.eye(len(rows), dtype=rows.dtype)).T


def _solve(design: Array, target: Array) -> Array:
    """Solve by least squares, with the columns scaled so that none is taken for rounding error."""
    sizes = magnitude(design, axis=0)
    return lapack.pinv(_finite(design / sizes)) @ target / sizes


def _within_ball(points: Array, radius: float = 0.9) -> Array:
    squared = jnp.sum(points**2, axis=-1, keepdims=True)
    return points * safe_divide(radius, jnp.sqrt(jnp.maximum(squared, radius**2)))
