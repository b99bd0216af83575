"""Nothing is lost on the way out, and a setting past a limit is refused at once."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import megjax as mj
from megjax.io.files.output import claimed
from tests.helpers import call_command

QUICK = "--sfreq", 250, "--resamples", 20, "--quiet"


@pytest.fixture
def table(tmp_path):
    series = mj.simulate.coupled_series(
        [mj.simulate.Link(0, 1, 0.03, 0.008)], n_times=6000, sfreq=250
    )
    (tmp_path / "q").mkdir()
    pd.DataFrame(series.T, columns=["a", "b"]).to_csv(
        tmp_path / "q/sources.tsv", sep="\t", index=False
    )
    return tmp_path / "q/sources.tsv"


def test_an_input_is_never_written_over(table, tmp_path):
    before = table.read_bytes()
    os.symlink(table, tmp_path / "link.tsv")
    for given in [table], [tmp_path / "link.tsv"], [table, "--decimal", "."]:
        message = call_command("connect", *given, "--out", table.parent, "--overwrite", *QUICK)
        assert "sources.tsv is an input" in message
    assert table.read_bytes() == before and os.listdir(table.parent) == ["sources.tsv"]


def test_a_group_does_not_replace_one_of_its_people(table, tmp_path):
    series, folders = mj.io.read_table(table).data, [tmp_path / "a", tmp_path / "b"]
    for rows, folder in zip((series, series[:, ::-1]), folders, strict=True):
        mj.io.save_result(mj.connect(rows, sfreq=250, n_resamples=20, progress=False), folder)
    for people in folders, {x.name: mj.io.load_result(x) for x in folders}:
        with pytest.raises(mj.InputError, match="result.nc is an input"):
            mj.group(people, out=folders[1], overwrite=True)
    assert mj.io.load_result(folders[1]).attrs["kind"] == "connect"


def test_a_second_command_is_refused_the_folder(table, tmp_path):
    command = [sys.executable, "-m", "megjax", "connect", table, "--out", tmp_path / "out", *QUICK]
    with claimed(tmp_path / "out"):
        second = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert second.returncode == 1 and "another run is writing into" in second.stderr


def test_no_old_file_stays_beside_a_new_result_and_no_other_goes(table, tmp_path):
    out = tmp_path / "out"
    assert call_command("connect", table, "--out", out, "--figures", "svg", *QUICK) == 0
    assert len(list(out.glob("figure-*.svg"))) > 2
    for name in "figure-1.svg", "conditions.tsv":
        (out / name).write_text("the user's own")
    assert call_command("connect", table, "--out", out, "--overwrite", *QUICK) == 0
    own = {"result.nc", "report.html", "sources.tsv", "links.tsv"}
    assert set(os.listdir(out)) == own | {"figure-1.svg", "conditions.tsv"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--orders 2 2000000000", "over the limit of 512"),
        ("--sfreq 250000", "last 0.024 s at 250000 Hz"),
        ("--sfreq 1e300", "check the sampling rate"),
        ("--seed " + "9" * 25, "below 2**63"),
        ("--alpha 1e-9", "of at least 2e-05"),
    ],
)
def test_a_setting_past_a_limit_gets_one_sentence(table, tmp_path, flags, message):
    ending = call_command(
        "connect", table, "--out", tmp_path / "a/b", "--sfreq", 250, *flags.split()
    )
    assert message in ending and "\n" not in ending and not (tmp_path / "a").exists()


def test_a_tilde_that_is_no_user_is_part_of_a_name(tmp_path):
    (tmp_path / "a.toml").write_text('recordings = "~data/a.fif"')
    assert "there is no" in call_command("sweep", tmp_path / "a.toml", "--out", tmp_path / "out")
