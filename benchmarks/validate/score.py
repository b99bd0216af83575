"""What a result got right, as numbers that add up over runs."""

import numpy as np
from scipy.optimize import linear_sum_assignment

APART = 0.05  # metres beyond which the tissue round two sources is not linked
WITHIN = 0.004  # seconds by which a delay may miss


def score_recording(result, truth):
    """Pair the sources with the true ones, and score their places and links."""
    known, true = np.array(truth["positions"]), np.array(truth["impulse_responses"])
    if "hidden_position" in truth:
        known, true = (
            np.vstack([known, truth["hidden_position"]]),
            np.pad(true, ((0, 1), (0, 1), (0, 0))),
        )
        for target, delay in enumerate((0.006, 0.021)):
            true[target, -1, round(delay * truth["sfreq"])] = truth["hidden_gain"]
    distances = np.linalg.norm(known[:, None] - result["position"].values, axis=-1)
    rows, found = linear_sum_assignment(distances)
    gaps, missing = distances[rows, found], np.ones(true.shape[:2], bool)
    missing[np.ix_(rows, rows)] = False
    paired = result.isel(source=found, target=found)
    figures = score_links(paired, true[np.ix_(rows, rows)], truth["sfreq"])
    right_count = result.sizes["source"] == len(known)
    further = result["significant"].sum().item() > paired["significant"].sum().item()
    false = paired["significant"].values & ~true[np.ix_(rows, rows)].any(axis=-1)
    far = np.linalg.norm(known[rows, None] - known[rows], axis=-1) > APART
    return figures | {
        "links": figures["links"] + true.any(axis=-1)[missing].sum(),
        "right count": right_count,
        "worst mm": 1e3 * gaps.max(),
        "within radius": (gaps <= paired["confidence_radius"].values).all(),
        "exact": right_count and figures["exact"],
        "false link": figures["false link"] or further,
        "false link, 50 mm apart": (false & far).any(),
        "within 6 mm and 4 ms": len(rows) == len(known)
        and gaps.max() <= 0.006
        and figures["found"] == figures["links"],
    }


def score_links(result, true, sfreq):
    """Score the links of sources that are in the order of the `true` responses."""
    real, significant = true.any(axis=-1), result["significant"].values
    peaks = np.abs(true).argmax(axis=-1)
    found = real & significant & (np.abs(result["delay"].values - peaks / sfreq) <= WITHIN)
    figures = {
        "links": real.sum(),
        "coupled": (real & result["coupled"].values).sum(),
        "found": found.sum(),
        "exact": (significant == real).all(),
        "false link": (significant & ~real).any(),
    }
    if not found.any():
        return figures
    gain = np.abs(true.sum(axis=-1))[found]
    low, high = (result[f"gain_{end}"].values[found] for end in ("low", "high"))
    lags = min(true.shape[-1], result.sizes["lag"])
    shown, true = result["impulse_response"].values[found][:, :lags], true[found][:, :lags]
    true *= np.sign(np.sum(shown * true, axis=1, keepdims=True))
    at_peak = np.arange(len(true)), peaks[found]
    band = [result[f"impulse_response_{end}"].values[found][at_peak] for end in ("low", "high")]
    sized = ~result["band_is_shape"].values[found]
    strongest = gain.argmax()
    return figures | {
        "gain held": np.sum((low <= gain) & (gain <= high) & (low > gain / 40)),
        "median gain span": (high / low).tolist(),
        "worst span of the strongest": high[strongest] / low[strongest],
        "bands of size": sized.sum(),
        "bands that hold": np.sum(sized & (band[0] <= true[at_peak]) & (true[at_peak] <= band[1])),
        "worst error of the strongest": np.linalg.norm((shown - true)[strongest])
        / np.linalg.norm(true[strongest]),
        "links of two peaks": np.isfinite(result["peak_delay"].values[found][:, 1]).sum(),
    }
