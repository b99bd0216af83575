import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.spatial.transform import Rotation

import megjax as mj
from benchmarks import source_scenes as scenes
from benchmarks.instrument_scenes import HEAD, ORIGIN
from megjax.inverse import dipole_misfit, optimize

SENSORS = scenes.helmet("neuromag", 4)


def test_gradient_descent_recovers_a_planted_error_in_head_position():
    rng = np.random.default_rng(0)
    positions, moments = scenes.random_dipoles(rng, 3, apart=0.05)
    planted = {
        "turn": np.array([0.002, -0.0015, 0.0025]),
        "shift": np.array([0.004, -0.006, 0.005]),
    }

    def posed(pose):
        """Turn about the origin, by an arc 50 mm from it, so that all unknowns are in metres."""
        rotation = Rotation.from_rotvec(pose["turn"] / 0.05).as_matrix()
        return SENSORS.moved(
            rotation=rotation, translation=pose["shift"] + HEAD.origin - rotation @ HEAD.origin
        )

    field = scenes.dipole_field(posed(planted), positions, moments[..., None] * np.eye(3)[:, None])
    start = {"turn": np.full(3, 1e-6), "shift": np.zeros(3)}
    found = optimize(
        lambda pose: dipole_misfit(field, posed(pose), HEAD, positions),
        [start],
        optax.adam(optax.cosine_decay_schedule(2e-3, 400)),
        n_steps=400,
    )
    assert np.linalg.norm(found.params["shift"] - planted["shift"]) < 1e-4
    assert np.linalg.norm(found.params["turn"] - planted["turn"]) < 1e-4


def test_many_starts_of_a_head_with_a_line_search_and_one_that_fails():
    def loss(head, target):
        x = head.origin - target
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + jnp.sum(x[1:] ** 2) + 0 * jnp.sqrt(9 - x[0])

    starts = [mj.Sphere([x, 1, 1]) for x in (1.2, -1.4, 10)]
    found = optimize(loss, starts, optax.lbfgs(), n_steps=30, args=(HEAD.origin,))
    minima = np.sort(np.roots([4, 0, -4, 0.3]))
    assert np.allclose(found.params.origin, ORIGIN + [minima[0], 0, 0], atol=1e-6)
    assert found.status.tolist() == [0, 0, mj.Status.NOT_FINITE]
    assert found.loss == np.nanmin(found.history) and "NOT_FINITE" in found._repr_html_()


def test_steps_are_projected():
    found = optimize(
        jnp.sum, np.ones((2, 3)), optax.sgd(0.3), n_steps=9, project=lambda x: jnp.maximum(x, 0)
    )
    assert found.loss == 0 and found.history.shape == (2, 10)
    with pytest.raises(mj.InputError, match="leading axis"):
        optimize(jnp.sum, {"a": np.ones(2), "b": np.ones(3)}, optax.sgd(0.1))


def test_a_descent_that_has_not_settled_says_so():
    field = scenes.dipole_field(SENSORS, ORIGIN + [[0.04, 0, 0.04]], [[0, 2e-8, 0]])
    starts = ORIGIN + np.array([[0, 0, 0], [0.03, 0.01, 0.03]])  # The centre is silent, and flat.

    def loss(place, unit):
        return unit * dipole_misfit(field, SENSORS, HEAD, place)

    steps, settled = optax.adam(1e-3), [mj.Status.NOT_CONVERGED, mj.Status.OK]
    assert optimize(loss, starts, steps, args=(1.0,)).status.tolist() == settled
    assert optimize(loss, starts, steps, args=(1e-24,)).status.tolist() == settled[:1] * 2
