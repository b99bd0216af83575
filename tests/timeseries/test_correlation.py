import jax
import numpy as np
import pytest

import megjax as mj
from tests.helpers import relative_error


def by_definition(data, lags, good=None):
    epochs = data.reshape(-1, *data.shape[-2:])
    good = np.broadcast_to(True if good is None else good, epochs.shape[::2])[:, None]
    mean = np.where(good, epochs, 0).sum(axis=(0, 2), keepdims=True) / good.sum()
    y, n = np.where(good, epochs - mean, 0), epochs.shape[-1]
    tensors = [np.einsum("eit,ejt->ij", y[..., abs(m) :], y[..., : n - abs(m)]) for m in lags]
    return np.array([c if m >= 0 else c.T for c, m in zip(tensors, lags, strict=True)]) / good.sum()


@pytest.mark.parametrize(
    "lags", [range(64), [250, 0, -7, 7, 125], [250, *range(-30, 9)]], ids=["many", "few", "both"]
)
@pytest.mark.parametrize("shape", [(5, 3001), (4, 5, 300)], ids=["continuous", "epochs"])
def test_correlations_follow_the_definition_around_edges_and_bad_spans(lags, shape):
    data = 1e-13 * (np.random.default_rng(0).standard_normal(shape).cumsum(-1) + 50)
    assert relative_error(mj.correlations(data, lags), by_definition(data, lags)) < 1e-12
    good = np.ones(shape[-1], bool)
    good[40:90] = False
    data[..., ~good] = np.nan
    expected = by_definition(data, lags, good)
    assert relative_error(mj.correlations(data, lags, good=good), expected) < 1e-12


def test_long_data_are_walked_in_chunks():
    data = np.random.default_rng(1).standard_normal((24, 100_003))
    tensor = mj.correlations(data, range(33))
    assert relative_error(tensor[::16], by_definition(data, [0, 16, 32])) < 1e-12


def test_lags_may_be_traced():
    data, lags = np.random.default_rng(0).standard_normal((3, 200)), np.array([3, 0, 40])
    assert relative_error(jax.jit(mj.correlations)(data, lags), by_definition(data, lags)) < 1e-12


@pytest.mark.parametrize(
    ("shape", "lags", "message"),
    [
        ((1000, 8), [1], "time as the last axis"),
        ((100,), [1], r"pass \(channel, time\)"),
        ((2, 100), [100], "does not fit"),
        ((2, 100), [0.2], "whole numbers"),
        ((2, 100), [], "one or more"),
    ],
)
def test_bad_calls_name_the_remedy(shape, lags, message):
    with pytest.raises(mj.InputError, match=message):
        mj.correlations(np.ones(shape), lags)


@pytest.mark.parametrize("shape", [(3, 1003), (11, 3, 91)])
def test_long_data_go_in_slabs_to_the_same_sums(monkeypatch, shape):
    monkeypatch.setattr("megjax.timeseries.correlation._SLAB", 900)
    rng, lags = np.random.default_rng(0), [0, 1, 7, 80]
    data, good = 5 + rng.standard_normal(shape), rng.random(shape[:-2] + shape[-1:]) > 0.1
    found = mj.correlations(data, lags, good=good)
    assert relative_error(found, by_definition(data, lags, good)) < 1e-12


@pytest.mark.parametrize("shape", [(306, 1_000_000), (1000, 306, 1000)])
def test_a_long_recording_needs_little_memory_beside_itself(shape):
    program = jax.jit(lambda x: mj.correlations(x, range(20))).lower(
        jax.ShapeDtypeStruct(shape, "f4")
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 0.5 * 4 * np.prod(shape)
