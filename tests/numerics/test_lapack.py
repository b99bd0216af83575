import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from megjax.numerics import lapack
from megjax.numerics.linalg import descending_eigh, solve_lyapunov, spectral_radius
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
MATRICES, RIGHTS = RNG.standard_normal((4, 5, 5)) + 3 * np.eye(5), RNG.standard_normal((4, 5, 2))


@pytest.mark.parametrize(
    "options", [None, {"lower": True}, {"lower": True, "trans": 1}, {}, {"trans": 1}], ids=str
)
def test_solvers_equal_those_of_jax_in_batches_and_gradients(options):
    def everything(module, triangular):
        def solve(a, b):
            return module.solve(a, b) if options is None else triangular(a, b, **options)

        gradient = jax.grad(lambda a, b: jnp.sum(jnp.sin(solve(a, b))), (0, 1))
        shared = jax.vmap(solve, (None, 0))(MATRICES[0], RIGHTS[..., 0])
        return solve(MATRICES, RIGHTS), shared, *jax.vmap(gradient)(MATRICES, RIGHTS)

    ours = jax.jit(lambda: everything(lapack, lapack.solve_triangular))()
    theirs = jax.jit(lambda: everything(jnp.linalg, jax.scipy.linalg.solve_triangular))()
    assert max(map(relative_error, ours, theirs)) < 1e-12


@pytest.mark.parametrize("name", ["cholesky", "eigh", "eigvalsh"])
def test_factorisations_have_jaxs_gradients(name):
    def slopes(module):
        def score(a):
            return sum(jnp.cos(x).sum() for x in jax.tree.leaves(getattr(module, name)(a)))

        return jax.jit(jax.vmap(jax.grad(score)))(MATRICES @ MATRICES.mT)

    assert relative_error(slopes(lapack), slopes(jnp.linalg)) < 1e-10


def test_independent_batched_factorisations_return():
    """With JAX's own Cholesky, this hangs jaxlib 0.10 on two cores."""
    stack = np.broadcast_to(np.eye(96) + 1, (64, 96, 96))
    both = jax.jit(jax.vmap(lambda a: lapack.cholesky(a) + lapack.cholesky(4 * a)))
    for _ in range(20):
        assert relative_error(both(stack)[-1], 3 * np.linalg.cholesky(stack[0])) < 1e-12


def test_radius_and_lyapunov_match_scipy():
    a = MATRICES[0] / 7
    assert abs(spectral_radius(a) / np.abs(linalg.eigvals(a)).max() - 1) < 1e-5
    assert spectral_radius(np.eye(5, k=1)) == 0
    assert (
        relative_error(solve_lyapunov(a, np.eye(5)), linalg.solve_discrete_lyapunov(a, np.eye(5)))
        < 1e-12
    )


def test_equal_eigenvalues_have_a_finite_gradient():
    assert np.isfinite(jax.grad(lambda a: descending_eigh(a)[1].sum())(np.eye(3))).all()
