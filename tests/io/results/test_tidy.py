from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import megjax as mj
from megjax.io.results.tidy import write_tsv

RESULT = mj.io.load_result(Path(__file__).parents[2] / "formats" / "analyze-1.nc")


def test_a_table_has_a_row_for_each_thing_in_the_units_that_it_names():
    result = RESULT.assign(significant=RESULT["significant"].copy(data=[[0, 0], [1, 0]]) > 0)
    tables = mj.io.to_tables(result)
    assert list(tables) == ["sources", "links"]
    assert np.allclose(tables["sources"]["position_y_mm"], 1e3 * result["position"][:, 1])
    links = tables["links"].set_index(["source", "target"])["delay_ms"]
    assert len(links) == 2 and np.isnan(links["S2", "S1"])
    assert links["S1", "S2"] == 1e3 * result["delay"].sel(source="S1", target="S2")
    with pytest.raises(mj.InputError, match="holds no links"):
        mj.io.to_tables(result.drop_vars("delay"))


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", " +A1", "-2", "@x", "007", "1-2", "1e5", "3/4", "\t=cmd"]
    plain = ["S1", "12", "sub-01", "é", 'a"b', "2 minus 1"]
    write_tsv(pd.DataFrame({"name": [*risky, *plain, "a\nb"], "x": -1.5}), tmp_path / "a.tsv")
    found = pd.read_csv(tmp_path / "a.tsv", sep="\t")
    assert found["name"].tolist() == ["'" + x.replace("\t", " ") for x in risky] + [*plain, "a b"]
    assert (found["x"] == -1.5).all()
