import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax as mj
from megjax.workflows.sweep import evaluation
from megjax.workflows.sweep.fingerprint import fingerprint

sweep = functools.partial(mj.sweep, progress=False)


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


def test_each_shape_is_traced_once_and_a_second_call_traces_nothing():
    traced, compiled = [], []

    def function(order, gain, data):
        traced.append(order)
        return gain * data[:order].sum()

    def listen(event, *_, **__):
        compiled.append("backend_compile" in event)

    options = {"static": ["order"], "chunk_size": 4}
    sweep(function, {"order": [2, 3], "gain": np.ones(10)}, inputs={"data": np.ones(3)}, **options)
    assert traced == [2, 3]
    grid, data = {"order": [3, 2], "gain": np.arange(10.0)}, np.array([1.0, 2, 4])
    jax.monitoring.register_event_duration_secs_listener(listen)
    result = sweep(function, grid, inputs={"data": data}, **options)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert traced == [2, 3] and not any(compiled)
    np.testing.assert_array_equal(result["value"], np.outer([7, 3], grid["gain"]))


def test_a_changed_enclosed_value_is_not_served_from_old_code():
    offset = {"value": 1.0}

    def function(x):
        return x + offset["value"]

    assert sweep(function, {"x": [0.0]})["value"].item() == 1
    offset["value"] = 2.0
    assert sweep(function, {"x": [0.0]})["value"].item() == 2


def test_batches_fit_the_memory_budget():
    def function(x):
        matrix = x * jnp.ones((100, 100))
        return (matrix @ matrix)[0].sum() + (matrix @ matrix @ matrix)[0, 0]

    x = np.linspace(0, 1, 64)
    result = sweep(function, {"x": x}, memory=1e6, chunk_size=64)
    program = list(evaluation._programs.values())[-1]
    assert 1 < program.batch < 64 and 0 < program.n_bytes <= 1e6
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
    assert "static=" in str(caught[0].message)
    assert result["reason"][0] == "ZeroDivisionError: division by zero"
    assert result["word"].values.tolist() == ["", "ab", "abab"]
    np.testing.assert_array_equal(result["ones"][1:], [[1, np.nan], [1, 1]])


def scaled(x, factor, path):
    return x * factor


def test_resuming_is_refused_after_any_change(tmp_path):
    file, folder = tmp_path / "input.txt", tmp_path / "chunks"
    file.write_text("1")

    def run(function=scaled, x=(1.0, 2.0), factor=3.0, chunk_size=1):
        inputs = {"factor": np.array(factor), "path": file}
        return sweep(function, {"x": x}, inputs=inputs, chunk_size=chunk_size, checkpoint=folder)

    first = run()
    (folder / "chunk-000001.npz").write_bytes(b"PK\x03\x04damaged")
    assert run().equals(first)
    for change, named in [
        ({"function": lambda x, factor, path: x / factor}, "the function"),
        ({"x": (1.0, 2.5)}, "the values of 'x'"),
        ({"factor": 4.0}, "the input 'factor'"),
        ({"chunk_size": 2}, "the division into chunks"),
    ]:
        with pytest.raises(mj.InputError, match=f"because {named}.* changed"):
            run(**change)
    file.write_text("2")
    with pytest.raises(mj.InputError, match="input.txt changed"):
        run()
    (folder / "sweep.json").unlink()
    with pytest.raises(mj.InputError, match="missing or damaged"):
        run()


@pytest.mark.filterwarnings("ignore:.*cells failed")
def test_only_a_cell_that_ran_out_of_memory_is_tried_again(tmp_path):
    def hungry(x, log=str(tmp_path / "log")):
        with open(log, "a+") as file:
            first_run = file.tell() < 3
            file.write(str(x))
        if x == 1 and first_run:
            raise MemoryError
        return 4 // (2 - int(x))

    options = {"jit": False, "chunk_size": 1, "checkpoint": tmp_path / "chunks"}
    first, second = (sweep(hungry, {"x": [0, 1, 2]}, **options) for _ in range(2))
    assert first["failed"].values.tolist() == [False, True, True]
    assert second["failed"].values.tolist() == [False, False, True] and second["value"][1] == 4
    assert (tmp_path / "log").read_text() == "0121"


def test_a_fingerprint_sees_through_wrappers_and_helpers():
    def make(value):
        def helper(x):
            return x * value[1]

        return functools.partial(jax.jit(jax.grad(lambda x, y: helper(x) + y)), y=1.0)

    assert fingerprint(make(np.ones(2))) == fingerprint(make(np.ones(2)))
    assert fingerprint(make(np.ones(2))) != fingerprint(make(np.array([1, 1 + 1e-15])))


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
    ],
)
def test_bad_calls_are_refused_before_any_work(grid, options, message):
    with pytest.raises(mj.InputError, match=message):
        sweep(lambda x, y: x + y, grid, **options)
