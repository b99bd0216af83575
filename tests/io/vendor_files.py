"""The smallest files that MNE's readers accept, in formats that MNE cannot write."""

import json
import struct

import numpy as np
from scipy import io

COILS = np.array([[0, 70, 0], [0, -70, 0], [90, 0, 40], [80, 35, 50], [80, -35, 50]]) / 1e3


def write_kit(path, lines, sfreq=1000.0, markers=None, track=()):
    """Write four gradiometers, eight trigger lines in volts, and any marker coils or track."""
    count, n_times = 12, lines.shape[1]
    system = struct.pack("<3i256xi256x5i", 2, 4, 1, count, 0, 0, 0, 0, 0)
    system += struct.pack("<i12xi12xi12xi116xd3i", 0, 0, 0, 0, 10.0, 0, 16, 16)
    channels = b"".join(
        struct.pack("<i5d52x", 2, 0.03 * k, 0.01, 0.1, 0, 0) if k < 4 else struct.pack("<i92x", -1)
        for k in range(count)
    )
    samples = np.vstack([np.zeros((4, n_times)), lines]) * 2**16 / 10
    blocks = {
        1: system,
        4: channels,
        5: np.tile([0, 1e-9], count).astype("<f8").tobytes(),
        7: bytes(4),
        8: struct.pack("<id2i", 1, sfreq, 0, n_times),
        9: samples.T.round().astype("<i2").tobytes(),
        12: struct.pack("<260xi", 0 if markers is None else 5)
        + b"".join(struct.pack("<12xi24x3d", 1, *x) for x in (() if markers is None else markers)),
        29: b"".join(struct.pack("<I4d", 1, *x, 1) for pose in track for x in pose),
    }
    table, body = [struct.pack("<4i", 0, 16, 32, 32)], b""
    for number in range(1, 32):
        block = blocks.get(number, b"")
        size, count = (36, 5 * len(track)) if number == 29 else (96, int(bool(block)))
        table.append(struct.pack("<4i", 512 + len(body), size, 1, count))
        body += block
    path.write_bytes(b"".join(table) + body)
    return path


def write_kit_side_files(folder, stem, shift=0.0):
    """Write the markers, points and shape of a head that lies `shift` metres higher."""
    write_kit(folder / f"{stem}.mrk", np.zeros((8, 1)), markers=COILS + [0, 0, shift])
    points = np.vstack([[[0.1, 0, 0], [0, 0.075, 0], [0, -0.075, 0]], COILS])
    np.savetxt(folder / f"{stem}_elp.txt", 1e3 * points)
    np.savetxt(folder / f"{stem}_hsp.txt", 1e3 * np.vstack([points, -points]))
    return [folder / f"{stem}{end}" for end in (".mrk", "_elp.txt", "_hsp.txt")]


def write_ctf(folder, channels, sfreq=100.0):
    """Write named channels of whole numbers, each (trial, time)."""
    data = np.stack(list(channels.values()), axis=1)
    n_trials, count, length = data.shape
    head = bytearray(1844)
    head[778:783], head[1033:1043] = b"12:00", b"01/02/2020"
    head[1288:1314] = struct.pack(">ih2x2dh", length, count, sfreq, length / sfreq, n_trials)
    head += bytes(2) + b"".join(name.encode().ljust(32, b"\0") for name in channels)
    for name in channels:
        kind = 11 if name.startswith("UPPT") else 17
        head += struct.pack(">2hi4d2hi1280x", kind, 0, 0, 1, 1, 1, 0, 0, 0, 0)
    folder.mkdir()
    (folder / f"{folder.stem}.res4").write_bytes(head + bytes(2))
    (folder / f"{folder.stem}.meg4").write_bytes(b"MEG41CP\0" + data.astype(">i4").tobytes())
    return folder


def write_ctf_coils(folder, lifted):
    """Write the head coils as measured `lifted` centimetres above their standard places."""
    dewar = 32**0.5 * np.array([[1, 1, 0], [-1, 1, 0], [1, -1, 0]]) - [0, 0, 27]
    blocks = [
        ("standard", "dewar", dewar),
        ("measured", "dewar", dewar + [0, 0, lifted]),
        ("measured", "head", [[8, 0, 0], [0, 8, 0], [0, -8, 0]]),
    ]
    (folder / f"{folder.stem}.hc").write_text(
        "".join(
            f"{state} {coil} coil position relative to {frame} (cm):\n"
            f"\tx = {x:g}\n\ty = {y:g}\n\tz = {z:g}\n"
            for state, frame, places in blocks
            for coil, (x, y, z) in zip(("nasion", "left ear", "right ear"), places, strict=True)
        )
    )


def write_eeglab(path, n_times, events, sfreq=100.0):
    """Write two channels and events of (type, latency from 1, duration in samples)."""
    fields = {"nbchan": 2.0, "trials": 1.0, "pnts": float(n_times), "srate": sfreq, "xmin": 0.0}
    fields["data"] = np.random.default_rng(0).standard_normal((2, n_times))
    fields["chanlocs"] = np.rec.fromarrays([["C3", "C4"]], names=["labels"])
    fields["event"] = np.array(events, [(x, object) for x in ("type", "latency", "duration")])
    io.savemat(path, {"EEG": fields}, appendmat=False)
    return path


def write_brainvision(path, n_times, markers):
    """Write two channels at 100 Hz and markers of (type, description, position from 1)."""
    data, notes = path.with_suffix(".eeg"), path.with_suffix(".vmrk")
    data.write_bytes(np.zeros(2 * n_times, "<f4").tobytes())
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n"
        f"DataFile={data.name}\nMarkerFile={notes.name}\nDataFormat=BINARY\n"
        "DataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval=10000\n"
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=C3,,1\nCh2=C4,,1\n"
    )
    rows = "".join(f"Mk{k}={a},{b},{at},1,0\n" for k, (a, b, at) in enumerate(markers, 1))
    notes.write_text(f"Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n{rows}")
    return path


def fields(width, *values):
    return "".join(str(value).ljust(width) for value in values)


def write_bdf(path, status):
    """Write a silent channel and BioSemi's Status, at 100 Hz."""
    head = "\xffBIOSEMI" + fields(80, "", "") + fields(8, "01.02.20", "12.00.00", 768)
    head += fields(44, "24BIT") + fields(8, len(status) // 100, 1) + fields(4, 2)
    head += fields(16, "C3", "Status") + fields(80, "", "")
    head += fields(8, "uV", "Boolean", *([-(2**23)] * 2 + [2**23 - 1] * 2) * 2)
    head += fields(80, "", "") + fields(8, 100, 100) + fields(32, "", "")
    records = np.pad(status.reshape(-1, 100), ((0, 0), (100, 0))).astype("<i4")
    path.write_bytes(head.encode("latin1") + records.view("u1").reshape(-1, 4)[:, :3].tobytes())
    return path


def write_edf(path, starts, rates=(100, 100), label="tone"):
    """Write EDF+D with records of 1 s at `starts`, each with a 3 Hz wave and an event at 0.5 s."""
    head = fields(8, 0) + fields(80, "X X X X", "Startdate X X X X")
    head += fields(8, "01.02.20", "12.00.00", 1024) + fields(44, "EDF+D")
    head += fields(8, len(starts), 1) + fields(4, 3) + fields(16, "C3", "C4", "EDF Annotations")
    head += fields(80, "", "", "") + fields(8, "uV", "uV", "", *([-32768] * 3 + [32767] * 3) * 2)
    head += fields(80, "", "", "") + fields(8, *rates, 30) + fields(32, "", "", "")
    waves = [1e4 * np.sin(6 * np.pi * np.arange(rate) / rate) for rate in rates]
    records = (
        np.concatenate(waves).astype("<i2").tobytes()
        + f"+{at}\x14\x14\0+{at + 0.5}\x14{label}\x14\0".encode("latin1").ljust(60, b"\0")
        for at in starts
    )
    path.write_bytes(head.encode() + b"".join(records))
    return path


def write_fil(folder, trigger, fiducials=True):
    """Write five OPMs at 1 kHz, of which the last has no position, and a trigger in volts."""
    stem = folder / "sub-01_task-tones_run-1"
    rows = [f"G{k}\tMEGMAG\tfT\tgood" for k in range(5)] + ["NI-TRIG-1\tTRIG\tV\tgood"]
    places = [f"G{k}\t{40 * k - 60}\t{k * k}\t90\t0\t0\t1" for k in range(4)]
    coils = {"nas": [0.0, 100.0, 5.0], "lpa": [-75.0, 0.0, 5.0], "rpa": [75.0, 0.0, 5.0]}
    texts = {
        "channels.tsv": "\n".join(["name\ttype\tunits\tstatus", *rows]),
        "positions.tsv": "\n".join(["name\tPx\tPy\tPz\tOx\tOy\tOz", *places]),
        "meg.json": json.dumps({"SamplingFrequency": 1000, "PowerLineFrequency": 50}),
    } | ({"coordsystem.json": json.dumps({"HeadCoilCoordinates": coils})} if fiducials else {})
    for ending, text in texts.items():
        stem.with_name(f"{stem.name}_{ending}").write_text(text)
    data = np.vstack([np.ones((5, len(trigger))), trigger])
    path = stem.with_name(f"{stem.name}_meg.bin")
    path.write_bytes(data.T.astype(">f4").tobytes())
    return path


def cell(items):
    """Return what ``savemat`` writes as a MATLAB cell."""
    array = np.empty(len(items), object)
    for number, item in enumerate(items):
        array[number] = item
    return array


def fieldtrip_raw(trials, names, sfreq, starts=None, **more):
    """Return FieldTrip's raw structure, for ``savemat``."""
    lengths = np.array([trial.shape[1] for trial in trials])
    starts = np.zeros(len(trials)) if starts is None else starts
    times = [start + np.arange(n) / sfreq for start, n in zip(starts, lengths, strict=True)]
    bounds = np.column_stack([np.cumsum(lengths) - lengths + 1, np.cumsum(lengths)])
    fields = {"trial": cell(trials), "time": cell(times), "label": cell(names)}
    return fields | {"fsample": sfreq, "sampleinfo": bounds.astype(float)} | more


def fieldtrip_grad(info, kind, coordsys):
    """Return FieldTrip's description of MEG channels, in centimetres and with two coils a pair."""
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]) if coordsys == "ctf" else np.eye(3)
    move = info["dev_head_t"]["trans"]
    axes = np.array([channel["loc"].reshape(4, 3) for channel in info["chs"]]) @ move[:3, :3].T
    axes[:, 0] += move[:3, 3]
    places, across, _, normals = (axes @ turn.T).swapaxes(0, 1)
    planar = np.equal(info.get_channel_types(), "grad")
    other = "meggrad" if kind.startswith("ctf") else "megmag"
    step = np.where(planar[:, None], 0.0084 * across, 0)
    weights = np.where(planar, 1 / 1.68, 0.5), np.where(planar, -1 / 1.68, 0.5)
    return {
        "label": cell(info.ch_names),
        "chantype": cell(["megplanar" if x else other for x in planar]),
        "chanunit": cell(["T/cm" if x else "T" for x in planar]),
        "chanpos": 100 * places,
        "chanori": normals,
        "coilpos": 100 * np.vstack([places + step, places - step]),
        "coilori": np.vstack([normals, normals]),
        "tra": np.hstack([np.diag(row) for row in weights]),
        "unit": "cm",
        "type": kind,
        "coordsys": coordsys,
    }
