"""False links and the coverage of the bands: ``python -m benchmarks.accuracy_links [RUNS]``."""

import sys
import warnings

import numpy as np
from scipy import signal

import megjax as mj

Link = mj.simulate.Link
SFREQ, N_TIMES = 1000.0, 30_000
CASES = {
    "one link of 30 ms": ([Link(0, 1, 0.030)], False),
    "with a return link, low-passed": ([Link(0, 1, 0.030), Link(1, 0, 0.005, 0.0015, -0.3)], True),
}


def run(links, seed, lowpass=False, mixing=((1, 0), (0, 1))):
    series = mixing @ mj.simulate.coupled_series(links, n_times=N_TIMES, sfreq=SFREQ, seed=seed)
    if lowpass:
        series = signal.sosfilt(signal.butter(4, 0.5, output="sos"), series)
    return mj.connect(series, sfreq=SFREQ, n_resamples=200, seed=seed, progress=False)


def main(n_runs):
    warnings.simplefilter("ignore")
    print(f"{n_runs} runs each, of {N_TIMES} samples at {SFREQ:g} Hz with 200 resamples")
    for name, mixing in ("uncoupled", np.eye(2)), ("uncoupled and mixed", [[1, 0.6], [0.4, 1]]):
        results = [run([], seed, seed % 2, np.array(mixing)) for seed in range(n_runs)]
        for test in "chance_p_value", "p_value":
            least = np.array([result[test].min() for result in results])
            shares = ", ".join(f"<= {x:g} in {np.mean(least <= x):.1%}" for x in (0.05, 0.2, 0.5))
            print(f"{name}: the least {test} is {shares}", flush=True)
    for name, (links, lowpass) in CASES.items():
        truth = mj.simulate.link_responses(links, n_series=2, n_lags=100, sfreq=SFREQ)[1, 0]
        rows = []
        for seed in range(n_runs):
            link = run(links, seed, lowpass).isel(target=1, source=0)
            low, high = (
                link[f"impulse_response_{end}"].values[truth.argmax()] for end in ("low", "high")
            )
            delay = link["delay_low"] <= 0.030 <= link["delay_high"]
            rows.append(
                [link["significant"], low <= truth.max() <= high, delay, (high - low) / truth.max()]
            )
        found, peak, delay, width = np.mean(np.array(rows, float), axis=0)
        print(
            f"{name}: significant in {found:.1%}; the band covers the true peak in {peak:.1%} "
            f"and is {width:.0%} of it wide; the interval covers the delay in {delay:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
