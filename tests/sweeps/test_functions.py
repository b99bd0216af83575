import functools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import megjax as mj
from megjax.sweeps.functions import program
from megjax.sweeps.functions.evaluation import Evaluation

sweep = functools.partial(mj.sweep, progress=False)
pytestmark = pytest.mark.filterwarnings("error:.*cell by cell")


def test_cells_are_labelled_and_saved(tmp_path, capsys):
    points = np.arange(12.0).reshape(4, 3)

    def function(point, kind, scale):
        return {"moved": scale * point, "size": getattr(jnp, kind)(point) * scale}

    grid = {"point": points, "kind": ["sum", "max"], "scale": [1, 2, 5]}
    with jax.enable_x64(False):
        result = mj.sweep(function, grid, dims={"moved": ["xyz"]}, chunk_size=5)
    assert "24/24" in capsys.readouterr().err
    assert result["moved"].dims == ("point", "kind", "scale", "xyz")
    assert result["size"].dtype == np.float64
    np.testing.assert_array_equal(result["size"].sel(kind="max", scale=5), 5 * points[:, 2])
    np.testing.assert_array_equal(result["point_value"], points)
    assert "Cells" in repr(result)
    mj.io.save_result(result, tmp_path)
    assert mj.io.load_result(tmp_path).equals(result)


def test_a_second_call_compiles_nothing_for_new_numbers_and_arrays():
    def function(order, gain, data):
        return gain * data[:order].sum()

    options = {"static": ["order"], "chunk_size": 4}
    sweep(function, {"order": [2, 3], "gain": np.ones(10)}, inputs={"data": np.ones(3)}, **options)
    grid, data = {"order": [3, 2], "gain": np.arange(10.0)}, np.array([1.0, 2, 4])
    with mock.patch.object(program.Program, "_sharded", side_effect=AssertionError):
        result = sweep(function, grid, inputs={"data": data}, **options)
    np.testing.assert_array_equal(result["value"], np.outer([7, 3], grid["gain"]))


def test_batches_fit_the_memory_budget():
    def function(x):
        matrix = x * jnp.ones((100, 100))
        return (matrix @ matrix)[0].sum() + (matrix @ matrix @ matrix)[0, 0]

    x = np.linspace(0, 1, 64)
    with mock.patch.object(program, "working_memory", wraps=program.working_memory) as spy:
        result = sweep(function, {"x": x}, memory=1e6, chunk_size=64)
    first, *_, last = (program.working_memory(*call.args) for call in spy.call_args_list)
    assert 2e5 < last <= 1e6 < first
    np.testing.assert_allclose(result["value"], 1e4 * (x**2 + x**3))


class Fit(NamedTuple):
    root: jax.Array
    status: jax.Array


def test_failed_cells_keep_their_reason_and_the_rest_go_on():
    def function(size, x):
        if size == 0:
            raise mj.InputError("size is 0; pass more")
        return Fit(jnp.sqrt(x), jnp.where(x == 4, mj.Status.DEGENERATE, mj.Status.OK))

    with pytest.warns(UserWarning, match="5 of 6 cells failed"):
        result = sweep(function, {"size": [0, 1], "x": [-1.0, 4.0, 9.0]}, static="size")
    assert result["reason"].values.tolist() == [
        3 * ["size is 0; pass more"],
        ["root is not finite", "status is DEGENERATE", ""],
    ]
    np.testing.assert_array_equal(result["failed"], [[1, 1, 1], [1, 1, 0]])
    np.testing.assert_array_equal(result["root"], [3 * [np.nan], [np.nan, 2, 3]])


def test_a_function_that_jax_cannot_trace_runs_cell_by_cell():
    def function(n):
        return {"ones": np.ones(n), "inverse": 1 / n, "word": "ab" * n}

    with pytest.warns(UserWarning) as caught:
        result = sweep(function, {"n": [0, 1, 2]})
    assert any("static=" in str(warning.message) for warning in caught)
    assert result["reason"][0] == "ZeroDivisionError: division by zero"
    assert result["word"].values.tolist() == ["", "ab", "abab"]
    np.testing.assert_array_equal(result["ones"][1:], [[1, np.nan], [1, 1]])


def test_a_long_sweep_finds_its_fastest_batch():
    state = program._Compiled(largest=4096, compiling=1.0)
    for _ in range(200):
        batch = state.next_batch()
        state.code[batch], state.pace[batch] = None, [abs(np.log(batch / 600))] * 3
        state.running += 0.1
    assert state.next_batch() == 512 and len(state.code) < 8


class Setting(NamedTuple):
    gain: float
    count: int
    kind: str = "sum"


def by_setting(gain, count, kind="sum"):
    return getattr(jnp, kind)(gain * jnp.arange(3) + count)


SETTINGS = [Setting(x / 7, x, "sum" if x % 3 else "max") for x in range(300)]


@pytest.mark.parametrize(
    ("function", "grid"),
    [
        (by_setting, SETTINGS),
        (by_setting, pd.DataFrame(SETTINGS)),
        (by_setting, [{k: v for k, v in x._asdict().items() if v != "sum"} for x in SETTINGS]),
        (lambda setting: by_setting(*setting), {"setting": SETTINGS}),
        (lambda setting: by_setting(**setting), {"setting": [x._asdict() for x in SETTINGS]}),
    ],
)
def test_settings_are_batched(function, grid):
    with mock.patch.object(
        Evaluation, "plainly", autospec=True, side_effect=Evaluation.plainly
    ) as spy:
        result = sweep(function, grid)
    expected = [getattr(np, kind)(gain * np.arange(3) + count) for gain, count, kind in SETTINGS]
    np.testing.assert_allclose(result["value"], expected)
    assert result["value"].dims == ("setting",) and spy.call_count < 20
    assert isinstance(grid, dict) or result["count"].values.tolist() == list(range(300))


def test_settings_that_decide_a_shape_each_get_a_batch():
    grid = {"setting": SETTINGS[1:3], "x": np.arange(40.0)}
    result = sweep(lambda setting, x: jnp.ones(setting.count).sum() * x, grid)
    np.testing.assert_array_equal(result["value"], np.outer([1, 2], grid["x"]))


def test_an_output_that_is_only_rounding_does_not_stop_the_batch():
    matrix = np.random.default_rng(0).normal(size=(40, 40))

    def function(shift, matrix):
        shifted = matrix + shift * jnp.eye(40)
        return jnp.abs(shifted @ jnp.linalg.inv(shifted) - jnp.eye(40)).sum()

    result = sweep(function, {"shift": np.linspace(1, 2, 20)}, inputs={"matrix": matrix})
    assert result["value"].max() < 1e-9


def test_a_function_that_needs_jaxs_arrays_gets_them():
    result = sweep(
        lambda x, data: data.at[0].set(x.astype(float)), {"x": [1, 2]}, inputs={"data": np.ones(2)}
    )
    assert result["value"].values.tolist() == [[1, 1], [2, 1]]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"x": range(10**5), "y": range(10**5)}, {}, "10,000,000,000 sweep cells.*GB of memory"),
        ({}, {}, "no parameters"),
        ({"x": 1, "y": [1]}, {}, "no list of values"),
        ({"x": [], "y": [1]}, {}, "no list of values"),
        ({"x": [1], "z": [1]}, {}, "cannot be called"),
        ({"x": [1], "y": [1]}, {"static": ["z"]}, "static names"),
        ({"x": [1], "y": [1]}, {"inputs": {"y": 1}}, "both"),
        ({"x": [1], "y": [1]}, {"memory": 0}, "memory is 0"),
        ({"x": [1], "y": [1]}, {"out": "a", "checkpoint": "b"}, "only one"),
        ([1, 2], {}, "no parameters"),
    ],
)
def test_bad_calls_are_refused_before_any_work(grid, options, message):
    with pytest.raises(mj.InputError, match=message):
        sweep(lambda x, y: x + y, grid, **options)
