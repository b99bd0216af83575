"""Command lines as the first release took them. Between them they use all of its flags."""

import json
from pathlib import Path

import megjax as mj
from tests.helpers import call_command

RELEASED = json.loads((Path(__file__).parents[1] / "formats" / "released.json").read_text("utf-8"))
LINES = {
    "honest": "analyze {recording} --route honest --sources 2 --origin-mm 0 0 45 --head sphere "
    "--event 1 --stim-channel STI --time-ms 0 200 --mains 50 --lags consecutive --n-lags 7 "
    "--blocks 25 --orders 2 30 --method canonical --resamples 100 --alpha 0.1 --seed 3",
    "pairs": "analyze {recording} --route sensor-pairs --rate 4 --pair {first} --pair {second} "
    "--resamples 0" + "".join(f" --component {number}" for number in range(30)),
    "text": "connect {table} --sfreq 250 --column é --column b --decimal , --encoding cp850 "
    "--blocks 16 --orders 2 30 --method canonical --resamples 200 --alpha 0.1 --seed 3",
    "array": "connect {table} --sfreq 250 --variable wanted --axes time,column --resamples 0",
    "channels": "connect {recording} --channel a --channel b --event 1 --stim-channel STI "
    "--resamples 0",
    "origin": "localize {average} --time-ms 90 110 --sources 2 --fixed --mirror --condition tone "
    "--origin-mm 0 0 40 --baseline-ms -50 0 --noise-cov {noise}",
    "surface": "localize {average} --time-ms 90 110 --sources 2 --fixed --mirror --condition 2 "
    "--head sphere --surface {surface} --trans {trans} --no-baseline --noise-cov {noise}",
    # These two take long, so the tests of the demo and of sweeps on Dask run them.
    "demo": "demo",
    "sweep": "sweep {config} --scheduler {address}",
}
COMMON = " --out {out} --overwrite --quiet"


def run_released(name, out, **values):
    """Run a line into a new folder that holds an older result, and return the new one."""
    out.mkdir()
    (out / "result.nc").write_text("older")
    words = [word.format(out=out, **values) for word in (LINES[name] + COMMON).split()]
    assert call_command(*words) == 0
    return mj.io.load_result(out)


def assert_released_parts(result):
    """Assert that a result has the variables, axes and attributes of its kind's release."""
    released = RELEASED["results"][result.attrs["kind"]]
    variables = {f"{name}({','.join(x.dims)})" for name, x in result.variables.items()}
    # CHANGELOG.md has the upgrade step for the one that was withdrawn.
    assert set(released["variables"].split()) - variables <= {"leakage_ratio(target,source)"}
    assert set(released["attributes"].split()) <= set(result.attrs)
