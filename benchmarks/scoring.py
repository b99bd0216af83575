"""How far a result of `analyze` is from a simulation's truth."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def score(result, truth):
    """Return the worst figures over the sources and links; `truth` is a dict of lists.

    Errors of impulse responses are relative norms with the sign free. Links that are strongest
    within 6 ms, and run against a stronger one, count as return links.
    """
    known, true = np.array(truth["positions"]), np.array(truth["impulse_responses"])
    found = result["position" if "position" in result else "sensor_position"].values
    distances = np.linalg.norm(known[:, None] - found, axis=-1)
    rows, order = linear_sum_assignment(distances)
    figures = {"sources": len(found), "mm": 1e3 * distances[rows, order].max()}
    if len(found) != len(known):
        return figures
    result = result.isel(source=order, target=order)
    responses = result["impulse_response"].values[..., : true.shape[-1]]
    sizes, peaks = np.linalg.norm(true, axis=-1), np.abs(true).argmax(axis=-1) / truth["sfreq"]
    real = sizes > 0
    absent, back = (
        ~real & ~np.eye(len(known), dtype=bool),
        real & (sizes < sizes.T) & (peaks < 0.006),
    )
    errors = np.minimum(*(np.linalg.norm(responses - sign * true, axis=-1) for sign in (1, -1)))
    lags = np.abs(responses).argmax(axis=-1) / truth["sfreq"]
    for name, links in ("error", real & ~back), ("return error", back):
        if links.any():
            figures[name] = (errors[links] / sizes[links]).max()
    if real.any():
        figures["peak ms"] = 1e3 * np.abs(lags - peaks)[real].max()
        if absent.any():
            figures["absent"] = np.linalg.norm(responses, axis=-1)[absent].max() / sizes[real].min()
    return figures | {"verdicts": bool((result["significant"].values == real).all())}
