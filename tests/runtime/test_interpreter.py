"""NumPy must give what XLA gives: for single operations, and for whole methods with their random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from jax import lax

import cphazard as cph
from cphazard.data._compact import compact
from cphazard.inference._host import run_on_host
from cphazard.inference._sample import make_plan
from cphazard.models._model import sized
from cphazard.runtime.interpreter._function import InBatches, Interpretation


def halved_until_small(x):
    return lax.while_loop(lambda state: jnp.abs(state[0]) > 1, lambda state: (state[0] / 2, state[1] + 1), (x, 0))


def random_numbers(x, index):
    key = jax.random.fold_in(jax.random.key(index[0]), index[1])
    keys = jax.random.split(key, 3)
    return (
        jax.vmap(lambda own: jax.random.uniform(own, (2,)))(keys),
        jax.random.normal(keys[index[2] % 3], (2, 2)),
        jax.random.permutation(keys[1], 9),
        jax.random.key_data(keys),
    )


# Each takes an array of shape (4, 5), and four whole numbers that may point past its edges.
OPERATIONS = {
    "rows and columns": lambda x, index: (x[index], x[:, index], x[index, index[::-1]], x[index.reshape(2, 2), 1:3]),
    "filled": lambda x, index: (jnp.take(x, index, axis=1), jnp.take_along_axis(x, index[:, None], axis=1)),
    "windows": lambda x, index: (
        jax.vmap(lambda start: lax.dynamic_slice(x, (start, start), (2, 3)))(index),
        jax.vmap(lambda row, start: lax.dynamic_update_slice(row, -row[:2], (start,)))(x, index),
        lax.dynamic_update_slice(x, -x[:2, :2], (index[0], index[1])),
    ),
    "scattered": lambda x, index: (
        x.at[index].add(x),
        x.at[:, index].max(x[:, :4]),
        x.at[index, 0].min(-1.0, mode="clip"),
        x.at[index[0]].set(7.0),
        jax.vmap(lambda row, place: row.at[place].multiply(2.0))(x, index),
    ),
    "whole numbers": lambda x, index: (
        index // 3,
        index % -3,
        lax.div(index, jnp.full(4, -2)),
        lax.shift_right_logical(index, jnp.full(4, 2)),
        jnp.stack([x / 2, x * 2.0**62, x * np.inf]).astype(int),
        lax.round(x / 2),
        jnp.round(x / 2),
    ),
    "sorted": lambda x, index: (
        jnp.sort(x / index[:, None], axis=0),
        jnp.argsort(x.ravel()),
        jnp.lexsort((index, x[:, 0])),
        jnp.searchsorted(jnp.sort(x[0]), x[1], side="right"),
        x.argmax(axis=0),
    ),
    "rearranged": lambda x, index: (
        lax.pad(x, 9.0, ((1, -1, 0), (-1, 2, 1))),
        jnp.tile(x.T[::-2], (2, 1)),
        jnp.stack(jnp.split(x, 2)),
        lax.cummax(x, 1, reverse=True),
        jnp.cumsum(x > 0, axis=0),
        jnp.broadcast_to(x[:1], (3, 4, 5)).sum(axis=(0, 2)),
    ),
    "a short last axis": lambda x, index: jnp.where(jnp.arange(900.0)[:, None, None] > x[None], x[None, :1], 0.5),
    "matrices": lambda x, index: (
        jnp.einsum("ab,cb,ad->dc", x, x, x),
        jnp.linalg.slogdet(x @ x.T + jnp.eye(4)),
        jnp.linalg.eigh(x @ x.T + jnp.eye(4))[0],
        jnp.linalg.inv(x @ x.T + jnp.eye(4)),
        jnp.linalg.solve(x[:, :1] * x[:, :1].T + jnp.eye(4) + jnp.tri(4), x),
        jnp.linalg.slogdet(x[:0, :0]),
    ),
    "loops": lambda x, index: (
        jax.vmap(halved_until_small)(x[0]),
        lax.scan(lambda total, row: (total + row, total * row), x[0], x, reverse=True),
        lax.switch(index[0], [jnp.exp, jnp.tanh, jnp.square], x),
    ),
    "derivatives": lambda x, index: jax.hessian(lambda row: jax.nn.logsumexp(row[index % 5] ** 2))(x[0]),
    "random numbers": random_numbers,
}
COMPILED = {name: jax.jit(function) for name, function in OPERATIONS.items()}


def assert_same(found, expected, tolerance=1e-11):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        else:
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", OPERATIONS)
@given(st.integers(0, 2**32), st.lists(st.integers(-7, 7), min_size=4, max_size=4))
def test_an_operation_gives_what_the_compiled_one_does(name, seed, index):
    arguments = 1.0 * np.random.default_rng(seed).integers(-5, 6, (4, 5)), np.array(index)
    interpretation = Interpretation(OPERATIONS[name], arguments)
    assert interpretation._program is not None
    assert_same(interpretation(*arguments), COMPILED[name](*arguments))


def test_an_operation_without_a_rule_is_compiled():
    x = np.arange(3.0)
    interpretation = Interpretation(jnp.arctan, (x,))
    assert interpretation._program is None
    np.testing.assert_allclose(interpretation(x), np.arctan(x))


def test_batches_cover_any_number_of_rows_and_leave_their_inputs_alone():
    def marked(row, shared):
        return shared.at[row].set(-1.0).sum()

    shared = np.arange(7.0)
    each = InBatches(marked, 3, shared)
    assert each(np.arange(7)).tolist() == [20.0 - row for row in range(7)]
    assert each(np.array([5])).tolist() == [15.0]
    assert shared.tolist() == list(range(7))


@pytest.mark.parametrize(
    ("model", "method", "resolution"),
    [
        (cph.StepHazard("auto", max_changes=3), "exact", "exact"),
        pytest.param(cph.StepHazard("auto", max_changes=3), "exact", 60.0, marks=pytest.mark.long),
        pytest.param(cph.SmoothHazard(), "importance", "exact", marks=pytest.mark.long),
    ],
)
def test_a_method_gives_the_same_draws_from_the_same_seed(model, method, resolution, leukemia):
    time = leukemia.time if resolution == "exact" else np.ceil(leukemia.time / resolution) * resolution
    options = {} if resolution == "exact" else {"rounded": "up"}
    rows = compact(cph.read_lifetimes({"time": time, "event": leukemia.event}, resolution=resolution, **options))
    model = sized(model, rows)
    plan = make_plan(model, rows, method, 2, 100, 0, 1)
    assert_same(run_on_host(3, model, rows, plan, compiled=False), run_on_host(3, model, rows, plan), 1e-6)
