import pytest

import megjax as mj
from megjax.io.recordings.study import find_runs, read_groups
from megjax.sweeps.commands.file import read_study


def touch(root, *names):
    for name in names:
        parts = [x for x in name.split("_") if x.startswith(("sub-", "ses-"))]
        folder = root.joinpath(*parts, name.split("_")[-1][:3])
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_only_each_persons_own_runs_are_found(tmp_path):
    wanted = ["sub-1_task-a_run-1_split-01_meg.fif", "sub-1_task-a_run-2_meg.fif"]
    wanted += ["sub-2_ses-x_task-a_proc-sss_meg.fif"]
    touch(tmp_path, *wanted, "sub-1_task-a_run-1_split-02_meg.fif", "sub-1_task-a_run-2_meg.json")
    touch(tmp_path, "sub-1_task-a_run-2_proc-sss_meg.fif", "sub-1_acq-crosstalk_meg.fif")
    touch(tmp_path, "sub-1_task-noise_meg.fif", "sub-emptyroom_task-a_meg.fif")
    touch(tmp_path, "sub-3_task-a_eeg.vhdr", "sub-3_task-a_eeg.eeg")
    found = find_runs(tmp_path, None, None, None)
    assert [[x.name for x in runs] for runs in found.values()] == [wanted[:2], wanted[2:], []]
    assert [len(x) for x in find_runs(tmp_path, None, None, "eeg").values()] == [0, 0, 1]

    touch(tmp_path, "sub-2_ses-y_task-a_meg.fif", "sub-1_task-b_meg.fif")
    for task, message in (None, "tasks a, b"), ("a", "choose one with --session"), ("c", "no task"):
        with pytest.raises(mj.InputError, match=message):
            find_runs(tmp_path, task, None, None)
    assert [len(x) for x in find_runs(tmp_path, "a", "ses-y", None).values()] == [0, 1, 0]


def test_groups_come_from_the_participants(tmp_path):
    people = ["sub-01", "sub-02"]
    rows = "participant_id\tage\tGroup\tsite\r\nsub-01\tn/a\tearly onset\ta\r\n02\t3\tb\ta\r\n"
    (tmp_path / "participants.tsv").write_bytes(rows.encode("utf-8-sig"))
    assert read_groups(tmp_path, "group", people) == {"sub-01": "early onset", "sub-02": "b"}
    for column, message in ("age", "no age for sub-01"), ("x", "no column x"), ("site", "the same"):
        with pytest.raises(mj.InputError, match=message):
            read_groups(tmp_path, column, people)


def test_a_file_gives_a_studys_settings(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text('bids = "."\nconditions = [1, [2, 3]]\nsource_mni = [[40, 0, 50]]\n')
    study = read_study(path, {"task": "a"})
    assert study.root == tmp_path and study.task == "a"
    expected = {"events": [1, [2, 3]], "positions": [(0.04, 0, 0.05)], "frame": "mni"}
    assert study.analysis == expected
    with pytest.raises(mj.InputError, match="--trans is of one person"):
        read_study(tmp_path, {"trans": "a"})
    path.write_text('recordings = ["a.fif"]')
    assert read_study(path, {}) is None
    with pytest.raises(mj.InputError, match="task is a setting for a BIDS data set"):
        read_study(path, {"task": "a"})
