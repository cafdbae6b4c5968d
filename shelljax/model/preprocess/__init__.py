"""From raw columns to the numbers that the baseline takes, and which rows can be scored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.model.preprocess import activity, wild


class Preprocess(NamedTuple):
    """What a history says of its columns. A row that repeats more often than this is frozen."""

    longest_repeat: Int[Array, ""]


class State(NamedTuple):
    """What it takes of a stream's past to read its next row."""

    activity: activity.State


class Rows(NamedTuple):
    """Rows as the rest of the monitor takes them.

    Attributes:
        conditions: Finite numbers, with 0 for a missing one.
        responses: Finite numbers, or NaN where a reading is missing or not to be used.
        elapsed: The intervals since the row before. It is infinite after an outage.
        located: All the row's conditions are known.
        present: So is at least one response.
        running: The machine is on.
        running_for: The rows since it started, this one included.
        frozen: The whole row has repeated for longer than it ever did in the history.
    """

    conditions: Float[Array, "rows conditions"]
    responses: Float[Array, "rows channels"]
    elapsed: Float[Array, " rows"]
    located: Bool[Array, " rows"]
    present: Bool[Array, " rows"]
    running: Bool[Array, " rows"]
    running_for: Int[Array, " rows"]
    frozen: Bool[Array, " rows"]

    @property
    def fresh(self) -> Bool[Array, " rows"]:
        """Rows after an outage, at which everything with a memory starts again."""
        return jnp.isinf(self.elapsed)


def fit(
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    elapsed: Float[ArrayLike, "*#rows"] | None,
) -> tuple[Preprocess, Rows]:
    """Learn from a history, and give its rows as `scan` reads them."""
    unfitted = Preprocess(jnp.int32(activity.NEVER))
    _, rows = scan(unfitted, init(unfitted), conditions, responses, True, elapsed)
    return Preprocess(activity.fit(rows.responses, rows.present)), rows


def init(preprocess: Preprocess) -> State:
    """The start of a stream."""
    return State(activity.init())


def scan(
    preprocess: Preprocess,
    state: State,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"],
    elapsed: Float[ArrayLike, "*#rows"] | None,
    unused: Bool[ArrayLike, "*#channels"] = False,
) -> tuple[State, Rows]:
    """Read rows in time order. The `unused` channels are taken for missing."""
    if elapsed is None:
        # A row that is all NaN is padding, and takes no time.
        elapsed = ~(jnp.isnan(conditions).all(axis=1) & jnp.isnan(responses).all(axis=1))
    elapsed = jnp.broadcast_to(jnp.asarray(elapsed).astype(responses.dtype), len(responses))
    running = jnp.broadcast_to(jnp.asarray(running, bool), len(responses))
    located = jnp.isfinite(conditions).all(axis=1)
    responses = jnp.where(jnp.atleast_2d(unused), jnp.nan, responses)
    conditions, responses, present = wild.clean(conditions, responses)
    last, each = activity.scan(state.activity, responses, present, running, jnp.isinf(elapsed))
    frozen = each.repeats > preprocess.longest_repeat
    flags = located, present, running, each.running_for, frozen
    return State(last), Rows(conditions, responses, elapsed, *flags)
