import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.core import clusterer
from shelljax.errors import InputError
from tests import reference

scan, labels = jax.jit(clusterer.scan), jax.jit(clusterer.labels)
MASK = (True, True, False, True)  # The last column is a response that tells two states apart.


@pytest.mark.parametrize(
    ("slots", "cdist", "weights", "normalize"),
    [
        (12, 1.5, (1, 1, 1), True),
        (12, 1.5, (1, 1, 1), False),
        (12, 0.5, (3, 0.2, 0), True),
        (12, 0.0, (-1, -2, -1), True),
        (5, 3.0, (1, 0.1, 2), False),
        (1, 1.5, (1, 1, 1), True),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_reference_at_every_step(seed, slots, cdist, weights, normalize):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(300, 4)) * [1, 20, 1, 0.1] * np.geomspace(1, 30, 300)[:, None]
    rows[:, 3] += 5 * rng.integers(2, size=300)
    rows[[0, 7, 90], [1, 2, 0]] = np.nan, np.nan, np.inf
    config = clusterer.Config(12, MASK, cdist, np.array(weights, float), normalize, slots)
    plain = reference.Clusterer(slots, MASK, cdist, weights, normalize)
    expected = np.array([plain.step(row) for row in rows])
    with jax.enable_x64():
        state, info = jax.device_get(scan(config, clusterer.init(config), rows))
        assert_allclose(jax.jit(clusterer.dmax)(config, state), plain.dmax())
        ended = np.asarray(labels(config, info))
    assert_allclose(np.column_stack(info), expected, atol=1e-10)
    assert_array_equal(state.population, np.pad(plain.p, (0, 12 - slots)))
    assert_allclose(state.mean[:slots], plain.C, atol=1e-10)
    assert_allclose(state.variance[:slots], plain.V, atol=1e-10)
    assert state.searches == plain.searches
    assert [list(np.flatnonzero(ended == k)) for k in range(slots)] == [
        sorted(members) for members in plain.members
    ]


CELLS = st.sampled_from([0.0, 1.0, 2.0]) | st.floats(-1e3, 1e3, width=32)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    rows=arrays(float, (40, 4), elements=CELLS),
    constant=arrays(bool, 4),
    order=st.lists(st.integers(0, 39), min_size=1, max_size=300),
    slots=st.integers(1, 12),
    cdist=st.floats(0, 3),
    normalize=st.booleans(),
)
def test_clusters_hold_the_moments_of_their_rows(rows, constant, order, slots, cdist, normalize):
    stream = np.full((300, 4), np.nan)
    stream[: len(order) + 40] = np.where(constant, 7.0, np.vstack([rows, rows[order]]))[:300]
    config = clusterer.Config(12, MASK, cdist, np.ones(3), normalize, slots)
    with jax.enable_x64():
        state, first = scan(config, clusterer.init(config), stream)
        state, second = scan(config, state, stream[::-1] * 2)
        ended = np.asarray(labels(config, jax.tree.map(np.append, first, second)))
    state, stream = jax.device_get(state), np.vstack([stream, stream[::-1] * 2])
    assert_array_equal(ended >= 0, np.isfinite(stream[:, 0]))
    assert_array_equal(state.population, np.bincount(ended[ended >= 0], minlength=12))
    for k in range(slots):
        assert_allclose(state.mean[k], stream[ended == k].mean(axis=0), atol=1e-9)
        assert_allclose(state.variance[k], stream[ended == k].var(axis=0), atol=1e-9)


PAIR = clusterer.Config(2, (True,), normalize=False)


def cluster(*values, state=None):
    rows = np.full((4, 1), np.nan, np.float32)
    rows[: len(values), 0] = values
    return jax.device_get(scan(PAIR, state or clusterer.init(PAIR), rows)[0])


def test_printed_start_loses_rows():
    centroids, population = np.zeros(2), np.zeros(2)
    for kcount, x in enumerate([5.0, 6.0], start=1):
        if kcount < 2:
            centroids[kcount - 1] = x
    assert list(centroids) == [5, 0]
    assert (6 + population[0] * centroids[0]) / (population[0] + 1) == 6  # Step 9 forgets the 5.
    state = cluster(5, 6)
    assert (state.mean[:, 0].tolist(), state.population.tolist()) == ([5, 6], [1, 1])


def test_printed_fusion_misses_the_variance():
    before = cluster(0, 2)
    p, c, v = before.population, before.mean[:, 0], before.variance[:, 0]
    printed_v, printed_cvar = p @ v / p.sum(), p @ (v + (c - p @ c / p.sum()) ** 2)
    assert (printed_v, printed_cvar, np.var([0, 2])) == (0, 2, 1)
    state = cluster(50, state=before)
    assert_array_equal(np.column_stack(state[:3]), [[2, 1, 1], [1, 50, 0]])


def test_printed_merge_misses_the_variance():
    centroid = (2 + 1 * 0) / 2
    printed_v, printed_cvar = (centroid - 2) ** 2 / 2, (0 - 2) ** 2 / 2
    assert (printed_v, printed_cvar, np.var([0, 2])) == (0.5, 2, 1)
    assert_array_equal(np.column_stack(cluster(0, 50, 2)[:3]), [[2, 1, 1], [1, 50, 0]])


def test_population_counts_past_two_to_the_24():
    state = cluster(0, 50)._replace(population=jnp.array([2**24, 1], jnp.int32))
    state = cluster(1, state=state)
    assert state.population[0] == 2**24 + 1
    assert_allclose(state.mean[0, 0], 2.0**-24, rtol=1e-5)


def test_bad_shapes_are_named():
    with pytest.raises(InputError, match="at least 1"):
        clusterer.init(clusterer.Config(0, (True,)))
    with pytest.raises(InputError, match="mask covers 1"):
        scan(PAIR, clusterer.init(PAIR), np.zeros((3, 2)))
