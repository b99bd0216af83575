"""A sweep's folder keeps cells by their values, and never mixes old code with new."""

import functools
import importlib
import sys
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import megjax as mj
from megjax.sweeps.functions.evaluation import Evaluation
from megjax.sweeps.functions.store import Store

sweep = functools.partial(mj.sweep, progress=False)
pytestmark = pytest.mark.filterwarnings("ignore:.*(cell by cell|cells? failed)")


def counted(*args, **options):
    """Return a sweep's result, and how many cells it computed."""
    with mock.patch.object(
        Evaluation, "__call__", autospec=True, side_effect=Evaluation.__call__
    ) as spy:
        result = sweep(*args, **options)
    return result, sum(len(call.args[1].cells) for call in spy.call_args_list)


def interrupted(*args, after=2, **options):
    put, chunks = Store.put, iter(range(after))

    def put_or_stop(*given):
        if next(chunks, None) is None:
            raise KeyboardInterrupt
        put(*given)

    with mock.patch.object(Store, "put", put_or_stop), pytest.raises(KeyboardInterrupt):
        sweep(*args, **options)


def wave(x, size, name):
    return {"wave": x * jnp.arange(size), "length": len(name)}


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("place", ["checkpoint", "out"])
def test_only_new_cells_are_computed_and_none_is_lost(tmp_path, place, jit):
    options = {"static": "size", "jit": jit, "dims": {"wave": ["time"]}}
    grids = [
        ({"x": [1.0, 2.0], "size": [2], "name": ["a"]}, 2),
        ({"x": [3.0, 2.0, 1.0], "size": [3, 2], "name": ["a", "bcd"]}, 10),
        ({"name": ["bcd"], "size": [3], "x": [2.0, 2.0]}, 1),
        ({"x": np.arange(1.0, 4), "size": [2, 3], "name": ["bcd", "a"]}, 0),
    ]
    for grid, new in grids:
        result, count = counted(wave, grid, **options, **{place: tmp_path})
        assert count == new and (result["wave"].chunks is None) == (place == "checkpoint")
        xr.testing.assert_identical(result.compute(), sweep(wave, grid, **options))
    whole = mj.io.load_result(tmp_path)
    assert whole["x"].values.tolist() == [1, 2, 3, 2] and whole["cell_done"].sum() == 13
    assert whole["wave"].sel(size=3, name="bcd")[2].values.tolist() == [0, 3, 6]
    assert "Cells" in repr(result) and "Cells" in repr(whole)
    mj.io.save_result(result, tmp_path / "a.nc")
    xr.testing.assert_equal(mj.io.load_result(tmp_path / "a.nc"), result.compute())


def test_a_folder_is_read_while_its_sweep_runs_and_a_second_sweep_is_refused(tmp_path):
    seen = []

    def function(x):
        if x == 3:
            seen.append(mj.io.load_result(tmp_path).compute())
            with pytest.raises(mj.InputError, match="another run is writing"):
                sweep(function, {"x": [1]}, jit=False, checkpoint=tmp_path)
        return x / 2

    assert not sweep(function, {"x": range(5)}, jit=False, out=tmp_path)["failed"].any()
    np.testing.assert_array_equal(seen[0]["value"], [0, 0.5, 1, np.nan, np.nan])
    assert seen[0]["cell_done"].values.tolist() == [True, True, True, False, False]


EDITS = {
    "helper's helper": "def inner(): return {}\ndef gain(): return inner()",
    "imported inside": "def gain():\n    import other\n    return other.GAIN",
    "property": "class A:\n    @property\n    def g(self): return {}\ngain = lambda: A().g",
    "inherited": "class A:\n    def g(self): return {}\nclass B(A): pass\ngain = lambda: B().g()",
    "class attribute": "class A:\n    g = {}\ngain = lambda: A.g",
    "default": "def gain(g={}): return g",
    "file": "import pathlib\ngain = lambda: float(pathlib.Path('other.py').read_text()[7:])",
    "large array": "import numpy\nA = numpy.full(9999, {})\ngain = lambda: A",
    "callback": "from jax import numpy as n, pure_callback as p\n"
    "gain = lambda: p(lambda: n.float32({}), n.float32(0))",
}


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("edit", EDITS)
def test_no_edit_mixes_old_cells_with_new(tmp_path, monkeypatch, edit, jit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edited(gain):
        (tmp_path / "other.py").write_text(f"GAIN = {gain}")
        (tmp_path / "mine.py").write_text(EDITS[edit].format(gain))
        for name in "other", "mine":
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        mine = importlib.import_module("mine")
        return lambda x: (x * jnp.atleast_1d(mine.gain())).mean()

    grid, options = {"x": np.arange(8.0)}, {"jit": jit, "chunk_size": 2, "checkpoint": "kept"}
    interrupted(edited(2), grid, **options)
    with pytest.raises(mj.InputError, match="cannot be resumed, because the function"):
        sweep(edited(3), grid, **options)
    assert sweep(edited(3), grid, jit=jit)["value"].values.tolist() == list(3 * grid["x"])
    result, count = counted(edited(2), grid, **options)
    assert result["value"].values.tolist() == list(2 * grid["x"]) and count < 8


def test_an_edit_that_no_stored_cell_shows_is_seen_in_the_program(tmp_path):
    grid = {"x": np.arange(100.0)}
    interrupted(lambda x: jnp.minimum(x, 90), grid, checkpoint=tmp_path)
    with pytest.raises(mj.InputError, match="the function, or a value that it uses, changed"):
        sweep(lambda x: jnp.minimum(x, 91), grid, checkpoint=tmp_path)


def test_each_function_in_the_grid_is_checked(tmp_path):
    def run(gains):
        grid = {"method": [lambda gain=gain: gain for gain in gains]}
        return counted(lambda method: method(), grid, jit=False, checkpoint=tmp_path)[1]

    assert [run([1, 2, 3, 4, 5]), run([1, 2, 3, 4, 5, 6])] == [5, 1]
    with pytest.raises(mj.InputError, match="a stored cell differs"):
        run([1, 7, 3, 4, 5, 6])


def test_other_inputs_and_damaged_records_are_refused(tmp_path):
    file, folder = tmp_path / "input.txt", tmp_path / "kept"
    file.write_text("1")

    def run(factor=3.0, **grid):
        inputs = {"factor": np.array(factor), "path": file}
        return sweep(lambda factor, path, **x: factor, grid, inputs=inputs, checkpoint=folder)

    assert run(x=[1, 2]).equals(run(x=[1, 2]))
    with pytest.raises(mj.InputError, match="because the input 'factor' changed"):
        run(4.0, x=[1, 2])
    with pytest.raises(mj.InputError, match="because the names of the grid changed"):
        run(y=[1, 2])
    file.write_text("2")
    with pytest.raises(mj.InputError, match="input.txt changed"):
        run(x=[1, 2])
    for name in "values.npz", "sweep.json":
        (folder / name).unlink()
        with pytest.raises(mj.InputError, match="missing or damaged"):
            run(x=[1, 2])
    assert mj.io.load_result(folder)["value"].values.tolist() == [3, 3]


def test_a_file_in_the_grid_counts_by_its_content(tmp_path):
    files = [tmp_path / name for name in "ab"]
    for texts, new in ("12", 2), ("12", 0), ("13", 1):
        for file, text in zip(files, texts, strict=True):
            file.write_text(text)
        result, count = counted(
            lambda file: int(file.read_text()),
            {"file": files},
            jit=False,
            checkpoint=tmp_path / "c",
        )
        assert count == new and result["value"].values.tolist() == [*map(int, texts)]


def test_a_cell_that_raised_is_tried_again(tmp_path):
    def function(x):
        if x in broken:
            raise MemoryError
        return x

    for broken in (0, 1, 2), (1,), ():
        result = sweep(function, {"x": [0, 1, 2]}, jit=False, checkpoint=tmp_path)
        assert result["failed"].values.tolist() == [x in broken for x in range(3)]
    assert result["value"].values.tolist() == [0, 1, 2] and not result["reason"].values.any()


def test_random_draws_are_not_resumed(tmp_path):
    def run(call):
        inputs = {"rng": np.random.default_rng(0)}
        call(lambda x, rng: rng.random(), {"x": range(9)}, inputs=inputs, checkpoint=tmp_path)

    run(functools.partial(interrupted, after=1))
    with pytest.raises(mj.InputError, match="changes from call to call"):
        run(sweep)
