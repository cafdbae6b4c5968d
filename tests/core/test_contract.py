"""What every streaming block promises: `init`, `step` and `scan` under JAX's transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from shelljax.core import alarm, binning, clusterer, comparator

# Each block: its module, a configuration, and another that differs in a traced setting.
BLOCKS = {
    "comparator": (comparator, comparator.Config(), comparator.Config(0.5, 0.3, 4, 9, True)),
    "clusterer": (
        clusterer,
        *(clusterer.Config(4, (True, False), c, 1.0, c < 2) for c in (1.0, 9.0)),
    ),
    "binning": (binning, binning.Config((3,), -1.0, 1.0), binning.Config((3,), 0.0, 4.0)),
    "alarm": (alarm, alarm.Config(2, 3, 2, 3), alarm.Config()),
}
ROWS = 24


class Block:
    def __init__(self, name):
        self.module, self.config, self.other = BLOCKS[name]
        self.start = self.module.init(self.config, *([2] if name == "binning" else []))
        self.scan, self.step = jax.jit(self.module.scan), jax.jit(self.module.step)
        fleet = 2 * np.random.default_rng(0).normal(size=(2, 2, ROWS, 2)).astype(np.float32)
        fleet[0, 0, 9], fleet[0, 1] = np.nan, np.nan
        self.fleet = fleet[..., 0] if name == "alarm" else fleet
        self.rows = self.fleet[0, 0]

    def run(self, rows):
        return self.scan(self.config, self.start, rows)

    def assert_same(self, got, expected):
        got, expected = jax.device_get((got, expected))
        if self.module is clusterer:  # Clearances are bounds, which rounding may leave tighter.
            got, expected = ((s._replace(clearance=0), info) for s, info in (got, expected))
        for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module", params=BLOCKS)
def block(request):
    return Block(request.param)


@pytest.fixture(autouse=True)
def strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def test_scan_is_repeated_step(block):
    state, infos = block.start, []
    for row in block.rows:
        state, info = block.step(block.config, state, row)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, block.start)
        infos.append(info)
    block.assert_same((state, jax.tree.map(lambda *a: np.stack(a), *infos)), block.run(block.rows))


@pytest.mark.parametrize("cuts", [(8, 16), (0, 8, 8, 16, 24)])
def test_chunks_do_not_matter(block, cuts):
    state, infos = block.start, []
    for chunk in np.split(block.rows, cuts):
        state, info = block.scan(block.config, state, chunk)
        infos.append(info)
    joined = jax.tree.map(lambda *a: np.concatenate(a), *infos)
    block.assert_same((state, joined), block.run(block.rows))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_state_keeps_its_types_where_float64_is_on(block, dtype):
    with jax.enable_x64():
        start = block.module.init(block.config, *([2] if block.module is binning else []), dtype)
        state, _ = jax.eval_shape(block.module.scan, block.config, start, block.rows.astype(float))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, start)


def test_each_asset_of_a_nested_vmap_is_alone(block):
    together = jax.device_get(jax.jit(jax.vmap(jax.vmap(block.run)))(block.fleet))
    for asset in np.ndindex(2, 2):
        alone = jax.tree.map(lambda leaf, asset=asset: leaf[asset], together)
        block.assert_same(alone, block.run(block.fleet[asset]))


def test_assets_may_differ_in_settings(block):
    configs = jax.tree.map(lambda *a: np.stack(a), block.config, block.other)
    run = jax.jit(jax.vmap(block.module.scan, (0, None, None)))
    together = jax.device_get(run(configs, block.start, block.rows))
    for asset, config in enumerate((block.config, block.other)):
        alone = jax.tree.map(lambda leaf, asset=asset: leaf[asset], together)
        block.assert_same(alone, block.scan(config, block.start, block.rows))


def test_gradients_are_finite(block):
    def total(rows):
        floats = [a for a in jax.tree.leaves(block.run(rows)) if a.dtype == jnp.float32]
        return sum(jnp.nansum(leaf) for leaf in floats)

    rows = block.rows.copy()
    rows[0], rows[5], rows[-1] = 0, rows[4], 9
    rows[-2] = 3
    gradient = np.asarray(jax.jit(jax.grad(total))(rows))
    assert np.isfinite(gradient).all()
    assert gradient.any()


def test_new_settings_compile_nothing(block):
    chex.clear_trace_counter()
    scan = jax.jit(chex.assert_max_traces(lambda *given: block.module.scan(*given), n=1))
    state, first = scan(block.config, block.start, block.rows)
    _, second = scan(block.other, block.start, block.rows)
    scan(block.other, state, block.rows)
    assert any(not np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_scan(self):
        for block in map(Block, BLOCKS):
            got = self.variant(block.module.scan)(block.config, block.start, block.rows)
            block.assert_same(got, block.run(block.rows))
