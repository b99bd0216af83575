import datetime

import mne
import numpy as np
import pytest
from scipy import signal

import megjax as mj
from megjax.io.recordings.opening import open_recording
from megjax.io.recordings.recording import as_recording
from megjax.workflows.common.evoked import stimulus_period

SFREQ, N_TIMES = 1250.0, 125125
ONSETS = 125 + 250 * np.arange(500)


def pulses(onsets=ONSETS, width=5, codes=1, n_times=N_TIMES):
    line = np.zeros(n_times + np.max(width))
    for onset, length, code in np.broadcast(onsets, width, codes):
        line[onset : onset + length] = code
    return line[:n_times]


def recorded(first_samp=12345, sfreq=SFREQ, **lines):
    names = [name.replace("_", " ") for name in lines]
    info = mne.create_info(names, sfreq, "stim")
    return mne.io.RawArray(np.array(list(lines.values()), float), info, first_samp=first_samp)


def onsets(raw, **options):
    return as_recording(raw, [0], **options).onsets.tolist()


def noise(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(N_TIMES)


HELD = 256 * (np.abs(np.arange(N_TIMES) - 60000) < 0.15 * N_TIMES)
LINES = {
    "idle at 5 and pulled to 0": (5 - 5 * pulses(width=50), "5"),
    "the sign bit set": (pulses() - 32768, "1"),
    "3 V with noise": (3 * pulses() + noise(0.02), "3"),
    "a bit held for 30%": (pulses() + HELD, "1"),
    "a bit held for 70%": (pulses() + 256 - HELD, "1"),
    "negative pulses": (-2 * pulses(), "2"),
    "a converter's counts": (np.round(2000 - 900 * pulses() + noise(3)), "900"),
    "on for half of the time": (pulses(width=125), "1"),
    "on for most of the time": (pulses(width=175), "1"),
    "a photodiode": (0.4 + 0.3 * pulses(width=100) + noise(0.005), "1"),
    "filtered": (signal.filtfilt(*signal.butter(4, 0.4), 4 * pulses(width=20)), "4"),
}


@pytest.mark.parametrize("name", LINES)
def test_a_line_gives_its_onsets_whatever_its_convention(name):
    line, code = LINES[name]
    found = as_recording(recorded(STI101=line), [0])
    assert found.onsets.tolist() == ONSETS.tolist() and not found.stimuli.cautions
    assert found.events == f"trigger channel STI101: {code}"


def test_random_conventions_give_the_same_onsets_or_name_the_ambiguity():
    rng, refused = np.random.default_rng(14), 0
    truth = 150 + np.cumsum(np.r_[0, rng.integers(180, 220, 59)])
    n_times = truth[-1] + 300
    for _ in range(600):
        width = rng.choice([1, 2, 5, 20, 60, 100, 140]) + rng.integers(0, rng.choice([1, 4]), 60)
        on, falling = pulses(truth, width, n_times=n_times), rng.random() < 0.5
        if rng.random() < 0.4:
            height, event = rng.choice([0.3, 3.3, 5.0, 2000.0]), None
            line = height * (rng.uniform(-1, 1) + (-on if falling else on))
            line += height * rng.choice([0, 0.002, 0.02, 0.05]) * rng.standard_normal(n_times)
            line = np.round(line) if height > 100 else line
        else:
            event = int(rng.integers(1, 64))
            line = (event * on).astype(int) ^ (255 if falling else 0)
            for bit in 256, 1024:  # a state that is held, or a button that is pressed at any time
                count, longest = rng.choice([(0, 2), (1, 6000), (25, 300)])
                starts, lengths = (
                    rng.integers(0, n_times, count),
                    rng.integers(20, longest + 20, count),
                )
                line |= pulses(starts, lengths, bit, n_times).astype(int) if count else 0
            line += rng.choice([0, 4096, -32768])
        late = int(rng.choice([0, 140]))
        line = line[: rng.choice([n_times, truth[-1] + rng.integers(3, 180)])]
        try:
            found = onsets(recorded(rng.integers(10**6), STI101=line[late:]), event=event)
        except mj.InputError as error:
            assert "at which level it rests" in str(error)
            assert width.min() >= 60 and len(line) < n_times  # long pulses, and no wait at the end
            refused += 1
            slope = "-" if falling else "+"
            found = onsets(recorded(STI101=line[late:]), event=event, stim_slope=slope)
        assert found == (truth - late).tolist()
    assert refused


def test_a_line_that_does_not_show_its_rest_is_refused_until_told():
    raw = recorded(STI101=pulses(width=125)[:-200])
    with pytest.raises(mj.InputError, match="a rise or a fall.*--stim-slope"):
        onsets(raw)
    assert onsets(raw, stim_slope="+") == ONSETS[:-1].tolist() + [ONSETS[-1]]
    assert onsets(raw, stim_slope="-") == (ONSETS[:-1] + 125).tolist()


def test_other_bits_stay_out_of_a_code_and_a_mask_can_be_given():
    raw = recorded(STI101=pulses() + HELD)
    assert onsets(raw, event=1) == onsets(raw, stim_mask=255) == ONSETS.tolist()
    with_mne = mne.find_events(raw, shortest_event=1)
    assert onsets(raw, event=257) == (with_mne[with_mne[:, 2] == 257, 0] - 12345).tolist()
    flickering = recorded(STI101=pulses() + 512 * (noise(1) > 0))
    assert "--stim-mask" in as_recording(flickering, [0]).stimuli.reading
    assert onsets(flickering, stim_mask=255) == ONSETS.tolist()
    with pytest.raises(mj.InputError, match="analogue, so it has no bits"):
        onsets(recorded(STI101=LINES["3 V with noise"][0]), stim_mask=1)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: 255 - x, lambda x: 100 + x, lambda x: -x])
def test_codes_are_mnes_for_a_plain_line_and_survive_any_level(form):
    codes = np.random.default_rng(0).integers(1, 8, 500)
    plain = pulses(codes=codes)
    expected = mne.find_events(recorded(0, STI101=plain))
    found = as_recording(recorded(STI101=form(plain)), [0], event=3).stimuli
    assert found.samples.tolist() == expected[:, 0].tolist()
    assert found.labels.astype(int).tolist() == expected[:, 2].tolist()


def test_analogue_pulses_of_two_heights_are_two_kinds():
    raw = recorded(STI101=pulses(codes=np.tile([1.2, 3.1], 250)) + noise(0.02))
    with pytest.raises(mj.InputError, match=r"1 \(250 times\), 3 \(250 times\)"):
        onsets(raw)
    assert onsets(raw, event=1) == ONSETS[::2].tolist()


def test_a_gap_in_the_acquisition_is_no_pulse():
    raw = recorded(0, STI101=5 - 5 * pulses() - 5 * pulses([200], 100))
    raw.set_annotations(mne.Annotations(200 / SFREQ, 100 / SFREQ, "BAD_ACQ_SKIP"))
    assert onsets(raw) == ONSETS.tolist()


def test_the_channel_is_chosen_as_in_mne(monkeypatch):
    presses = pulses(ONSETS[::3] + 90)
    raw = recorded(STI014=presses, STI101=pulses())
    assert onsets(raw) == (mne.find_events(raw)[:, 0] - 12345).tolist() == ONSETS.tolist()
    silent = as_recording(recorded(STI101=0 * presses, STI102=presses), [0])
    assert "STI101 has no pulses" in silent.stimuli.cautions[0]
    singles = recorded(TRG1=presses, TRG2=2 * pulses())
    with pytest.raises(mj.InputError, match=r"TRG1 \(167\), TRG2 \(500\).*--stim-channel"):
        onsets(singles)
    assert onsets(singles, event=2) == ONSETS.tolist()
    monkeypatch.setenv("MNE_STIM_CHANNEL", "STI014")
    assert onsets(raw) == (ONSETS[::3] + 90).tolist()


@pytest.mark.parametrize("event", [None, "1"])
@pytest.mark.parametrize("line", [np.arange(N_TIMES) / 50 % 20 - 10, 0.03 + noise(0.005), noise(1)])
def test_a_line_without_pulses_yields_to_annotations(line, event):
    raw = recorded(AUX=line)
    assert "no pulse that stands clear" in as_recording(raw, [0]).stimuli.reading
    raw.set_annotations(mne.Annotations(ONSETS / SFREQ, 0, "1"))
    assert onsets(raw, event=event) == ONSETS.tolist()


def test_the_shieldings_line_in_an_empty_room_is_no_trigger(shared):
    path = shared / "data/vectorview/test_move_anon_erm_raw.fif"
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    raw.set_annotations(mne.Annotations([0.25, 0.5], 0, "1"))
    assert onsets(raw, event=1) == onsets(raw) == [300, 600]
    assert not onsets(raw, stim_channel="STI301")


def test_annotations_that_correct_the_triggers_are_pointed_out():
    raw = recorded(STI101=pulses()).set_annotations(mne.Annotations(ONSETS / SFREQ + 0.02, 0, "a"))
    assert "'a' lie +20 ms" in as_recording(raw, [0]).stimuli.cautions[0]
    assert onsets(raw, event="a") == (ONSETS + 25).tolist()


def test_tags_choose_as_in_mne():
    names = {"aud/left": 1, "aud/right": 2, "vis/left": 3}
    raw = recorded(STI101=pulses(codes=np.arange(500) % 3 + 1))
    epochs = mne.Epochs(raw, mne.find_events(raw), names, -0.02, 0.1, None, preload=True)
    noted = raw.copy().set_annotations(
        mne.Annotations(ONSETS / SFREQ, 0, np.resize(list(names), 500))
    )
    for tag in "aud", "left", "left/aud", ["right", "vis"]:
        assert as_recording(epochs, [0], event=tag).stimuli.chosen.sum() == len(epochs[tag])
        assert onsets(noted, event=tag) == (epochs[tag].events[:, 0] - 12345).tolist()
    assert as_recording(epochs, [0], event=2).events == "epochs: aud/right"
    with pytest.raises(mj.InputError, match="no event au, only aud/left"):
        as_recording(epochs, [0], event="au")


@pytest.mark.parametrize("saved", [False, True])
def test_the_period_of_decimated_epochs_is_at_their_own_rate(tmp_path, saved):
    raw = recorded(STI101=pulses(ONSETS[:40]))
    epochs = mne.Epochs(raw, mne.find_events(raw), None, -0.08, 0.8, None, decim=4, preload=True)
    if saved:
        epochs.save(tmp_path / "a-epo.fif")
        epochs = open_recording(tmp_path / "a-epo.fif")
    assert stimulus_period(as_recording(epochs, [0])) == 0.2 * epochs.info["sfreq"]


def test_a_rate_starts_again_with_each_run():
    runs = [recorded(A=np.zeros(length)) for length in (1100, 600)]
    runs[0].set_annotations(mne.Annotations(0.1, 0.05, "BAD_blink"))
    found = as_recording(mne.concatenate_raws(runs), [0], rate=5)
    assert found.onsets.tolist() == [0, 250, 500, 750, 1000, 1100, 1350, 1600]
    assert "start again" in found.stimuli.cautions[0]


def test_a_delay_moves_the_onsets_of_raw_data_and_of_epochs():
    raw = recorded(STI101=pulses())
    assert onsets(raw, stim_delay=0.02) == (ONSETS + 25).tolist()
    epochs = mne.Epochs(raw, mne.find_events(raw), tmin=-0.02, tmax=0.1, baseline=None)
    assert onsets(epochs, stim_delay=0.02)[0] == 50
    assert onsets(raw, stim_delay=-0.12) == (ONSETS[1:] - 150).tolist()


def test_events_come_from_arrays_annotations_and_files(tmp_path):
    raw = recorded(STI101=pulses(ONSETS + 60))
    raw.set_meas_date(datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    events = np.column_stack([ONSETS + 12345, 0 * ONSETS, np.tile([1, 2], 250)])
    dated = mne.annotations_from_events(events, SFREQ, orig_time=raw.info["meas_date"])
    for name in "a-eve.fif", "a.eve":
        mne.write_events(tmp_path / name, events)
    dated.save(tmp_path / "a-annot.fif")
    np.savetxt(
        tmp_path / "old.eve", np.insert(1.0 * events, 1, events[:, 0] / SFREQ, axis=1), "%.9g"
    )
    rows = [f"{x / SFREQ}\tn/a\ttone {code}\t{code}" for x, code in zip(ONSETS, events[:, 2])]  # noqa: B905
    table = "\n".join(["onset\tduration\ttrial_type\tvalue", *rows, "1.0\t0.5\tBAD_jump\tn/a"])
    (tmp_path / "a.tsv").write_text(table)
    typed = "Run 1\n\n" + table.replace("\t", ";").replace(".", ",").replace("onset", "Onset (s)")
    (tmp_path / "a.csv").write_text(typed, encoding="utf-16")
    for source in events, dated, mne.Annotations(ONSETS / SFREQ, 0, np.tile(["1", "2"], 250)):
        assert onsets(raw, stim_events=source, event=2) == ONSETS[1::2].tolist()
    for path in tmp_path.iterdir():
        assert onsets(raw, stim_events=path, event=2) == ONSETS[1::2].tolist(), path
    assert onsets(raw, stim_events=tmp_path / "a.csv", event="tone 1") == ONSETS[::2].tolist()
    (tmp_path / "a.tsv").write_text(table.replace("tone 1", "tone\xa01", 1), encoding="utf-8")
    assert onsets(raw, stim_events=tmp_path / "a.tsv", event="tone 1") == ONSETS[::2].tolist()
    (tmp_path / "a.tsv").write_text(table.replace("0.1\t", "#VALUE!\t", 1))
    with pytest.raises(mj.InputError, match="row 2, column 1"):
        onsets(raw, stim_events=tmp_path / "a.tsv", event=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stim_events": np.column_stack([ONSETS, 0 * ONSETS, ONSETS**0])}, "first_samp, 12345"),
        ({"stim_events": ONSETS}, "three whole numbers"),
        ({"stim_events": mne.Annotations(1e3 * ONSETS / SFREQ, 0, "a")}, "onsets in seconds"),
        ({"stim_events": [[20000, 0, 1]], "stim_mask": 1}, "replaces the trigger channel"),
        ({"stim_delay": 20}, "milliseconds for --stim-delay-ms"),
        ({"stim_mask": 0}, "bits to keep"),
        ({"stim_slope": "up"}, "begin by rising"),
    ],
)
def test_options_that_cannot_be_meant_are_refused(options, message):
    with pytest.raises(mj.InputError, match=message):
        onsets(recorded(STI101=pulses()), **options)
