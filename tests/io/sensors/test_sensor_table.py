import numpy as np
import pandas as pd
import pytest

import megjax as mj
from megjax.forward import arrays

POSITIONS, NORMALS = arrays.helmet_sites(8)
NAMES = tuple(f"Ü{n}" for n in range(8))
COLUMNS = ["name", "x", "y", "z", "nx", "ny", "nz"]


def table(scale=1.0, columns=COLUMNS):
    return pd.DataFrame(dict(zip(columns, [NAMES, *scale * POSITIONS.T, *NORMALS.T], strict=True)))


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, written_as="utf-8", **options):
        (tmp_path / "a.txt").write_bytes(text.encode(written_as))
        return mj.io.read_sensors(tmp_path / "a.txt", **options)

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        table().to_csv(),
        table(1e3, ["Name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"]).to_csv(sep="\t", index=False),
        table(100, ["LABEL", "X (cm)", "Y (cm)", "Z (cm)", *COLUMNS[4:]]).to_csv(index=False),
        table()[COLUMNS[::-1]].to_csv(sep=";", decimal=",", index=False, lineterminator="\r"),
        "Helmet 2\n\n# from the scan\n" + table().to_csv(index=False).replace("\n", "\n\n"),
        table().to_csv(sep=" ", header=False, index=False),
    ],
    ids=range(6),
)
def test_ordinary_files_give_the_same_array(read, text, encoding):
    sensors = read(text, encoding)
    assert sensors.names == NAMES
    np.testing.assert_allclose(sensors.positions, POSITIONS, atol=1e-14)
    np.testing.assert_allclose(sensors.orientations, NORMALS, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table().to_csv(index=False) + "Total,0,0,0.9,0,0,4", {}, "row 10 is a summary"),
        (table().to_csv().replace("Ü0", '"a\nb"'), {}, "row 2 has 2 cells"),
        (table(100).to_csv(), {}, "does not show their unit"),
        (table().to_csv().replace(",x,", ",x (m),"), {"unit": "mm"}, "m and mm"),
        (table().drop(columns="ny").to_csv(), {}, "0 columns for ny"),
        (table().to_csv().replace("Ü3", "Ü2"), {}, "row 5, column 2.*repeats"),
        (table().to_csv().replace(str(NORMALS[0, 0]), ""), {}, "row 2, column 6.*is empty"),
        (table().iloc[:, [4, 5, 6, 1, 2, 3]].to_csv(header=False), {}, "then a unit vector"),
    ],
    ids=range(8),
)
def test_doubtful_files_are_refused(read, text, options, message):
    with pytest.raises(mj.InputError, match=message):
        read(text, **options)


def test_public_arrays(shared):
    path = next((shared / "data" / "opm").glob("*.tsv"))
    sensors, theirs = mj.io.read_sensors(path), pd.read_csv(path, sep="\t")
    assert sensors.names == tuple(theirs["name"])
    np.testing.assert_allclose(sensors.positions, theirs[["Px", "Py", "Pz"]] / 1e3)
    np.testing.assert_allclose(sensors.orientations, theirs[["Ox", "Oy", "Oz"]], atol=1e-6)
    assert len(mj.io.read_sensors(shared / "data/openmeeg/Head1.squids", unit="m")) == 162
