"""Fitting with a loss of one's own, by any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...numerics import InputError, Status, as_float, kernel
from ...numerics.display import status_names, table_html


class Optimum(NamedTuple):
    """What `optimize` found.

    Attributes
    ----------
    params : pytree
        The parameters of least loss over all starts and steps.
    loss : ()
    candidates : pytree
        The best parameters of each start, along a leading axis.
    history : (start, step)
        The loss before each step, and after the last.
    status : (start,)
        ``NOT_FINITE`` for a start whose loss ended as NaN or infinity. ``NOT_CONVERGED`` if it
        never fell, as on a flat spot or with a loss far from order one, or if the last tenth of
        the steps brought a hundredth of its fall.
    """

    params: Any
    loss: Float[Array, ""]
    candidates: Any
    history: Float[Array, "start step"]
    status: Int[Array, " start"]

    def _repr_html_(self) -> str:
        history = np.asarray(self.history)
        losses = {"first loss": history[..., 0], "least loss": np.fmin.reduce(history, axis=-1)}
        columns = {name: np.char.mod("%.4g", values) for name, values in losses.items()}
        return table_html(columns | {"status": status_names(self.status)}, "start")


def optimize(
    loss: Callable[..., Array],
    starts: Any,
    optimizer: Any,
    *,
    n_steps: int = 200,
    args: tuple = (),
    project: Callable[[Any], Any] | None = None,
) -> Optimum:
    """Minimise a loss over any pytree of sources, heads and sensors, from many starts at once.

    Parameters
    ----------
    loss : callable
        ``loss(params, *args)`` returns a scalar. Every leaf of `params` is optimised.
    starts : list of pytrees, or a pytree whose leaves share a leading axis of starts
    optimizer : optax.GradientTransformation
        Such as ``optax.adam(1e-3)``, whose steps are then about a millimetre, or ``optax.lbfgs()``
        for parameters that are scaled to order one.
    n_steps : int
    args : tuple
        Further arguments of the loss. New values of these compile nothing again.
    project : callable, optional
        Returns allowed parameters; it is applied to the starts and after each step.

    Returns
    -------
    Optimum
        The best parameters, and each start's own with its losses.
    """
    if isinstance(starts, list) and starts:
        starts = jax.tree.map(lambda *leaves: jnp.stack([*map(as_float, leaves)]), *starts)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(
            "starts must be a list of pytrees, or one whose leaves share a leading axis of starts; "
            "pass [params] for a single start"
        )
    if n_steps < 1:
        raise InputError(f"n_steps is {n_steps}; pass a positive number")
    return _optimize(jax.tree.map(as_float, starts), args, loss, optimizer, project, n_steps)


@kernel("loss", "optimizer", "project", "n_steps")
def _optimize(
    starts: Any, args: tuple, loss: Callable, optimizer: Any, project: Callable | None, n_steps: int
) -> Optimum:
    import optax  # slow to import, and needed by nothing else

    optimizer = optax.with_extra_args_support(optimizer)
    confine = project or (lambda params: params)

    def objective(params: Any) -> Array:
        return loss(params, *args)

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        params, state, best, least = carry
        value, gradient = jax.value_and_grad(objective)(params)
        best = jax.tree.map(functools.partial(jnp.where, value < least), params, best)
        updates, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=objective
        )
        params = confine(optax.apply_updates(params, updates))
        return (params, state, best, jnp.fmin(least, value)), value

    def descend(params: Any) -> tuple[Any, Array, Array]:
        params = confine(params)
        carry = (params, optimizer.init(params), params, jnp.inf)
        (*_, best, least), history = lax.scan(step, carry, length=n_steps + 1)
        return best, least, history

    candidates, losses, history = jax.vmap(descend)(starts)
    winner = jnp.argmin(losses)
    params = jax.tree.map(lambda leaf: leaf[winner], candidates)
    return Optimum(params, losses[winner], candidates, history, _descent_status(history))


def _descent_status(history: Float[Array, "start step"]) -> Int[Array, " start"]:
    least, n_steps = lax.cummin(history, axis=1), history.shape[1] - 1
    fall = least[:, 0] - least[:, -1]
    late = least[:, n_steps * 9 // 10] - least[:, -1]
    moved = fall > 100 * jnp.finfo(history.dtype).eps * jnp.abs(history[:, 0])
    status = jnp.where(moved & (late < fall / 100), Status.OK, Status.NOT_CONVERGED)
    return jnp.where(jnp.isfinite(history[:, -1]), status, Status.NOT_FINITE).astype(int)
