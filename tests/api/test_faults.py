"""Known faults: learning them, the gain in sensitivity, and the names on events."""

import jax
import numpy as np
import pytest

import shelljax as sj
from shelljax import simulate
from shelljax.model import monitor as pure
from tests.rounding import ROUNDING

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
FOULING = 0.1 * np.array([4, 0, -3, 0, 3, 0, 0, 0])
LEAK = 0.1 * np.array([0, 5, 0, 0, 0, 0, 4, 0])


def spell(draw, pattern, seed, rows=100, swings=False):
    x, y = draw(rows, seed=seed)
    size = 2 * np.random.default_rng(seed).standard_normal((rows, 1)) if swings else 1
    return x, y + size * pattern


def name_of(monitor, rows):
    return max(monitor.score(*rows).events(), key=lambda event: event.alarms).resembles


@pytest.fixture
def taught(monitor, draw):
    monitor.learn_fault("fouling", *spell(draw, FOULING, 2))
    return monitor.learn_fault("rattle", *spell(draw, LEAK, 3, swings=True))


@pytest.mark.parametrize(
    ("pattern", "swings", "name"),
    [
        (FOULING, False, "fouling"),
        (0.4 * FOULING, False, "fouling"),
        (5 * FOULING, False, "fouling"),
        (LEAK, True, "rattle"),
        (-FOULING, False, None),
        (LEAK, False, None),
        (FOULING, True, None),
        (np.roll(FOULING, 3), False, None),
        (FOULING * (np.arange(8) == 0), False, None),
        (FOULING + np.roll(LEAK, 1) * 2, False, None),
    ],
)
def test_an_event_is_named_only_for_its_own_fault(taught, draw, pattern, swings, name):
    assert name_of(taught, spell(draw, pattern, 4, swings=swings)) == name


@pytest.mark.parametrize(("size", "every"), [(0.65, 20), (0.15, 1)])
def test_more_is_found_and_false_alarms_hardly_rise(taught, standard_file, draw, size, every):
    (x, y), general = draw(20_000), sj.load(standard_file)
    before, after = (one.score(x, y).alarm for one in (general, taught))
    assert (after >= before).all()
    assert after.mean() < before.mean() + 0.25 * 1e-3 + 3 * (0.25e-3 / len(y)) ** 0.5
    hit = np.arange(len(y)) % every == 0
    before, after = (
        one.score(x, y + size * np.outer(hit, FOULING)).alarm for one in (general, taught)
    )
    assert after[hit].mean() > before[hit].mean() + 0.1


def test_the_name_does_not_hang_on_chunks_or_on_a_restart(taught, draw, tmp_path):
    x, y = spell(draw, FOULING, 5)
    y[90:] -= FOULING
    whole = taught.score(x, y).events()
    taught.update(x[:89], y[:89])
    taught.save(tmp_path / "taught")
    again = sj.load(tmp_path / "taught")
    assert again.faults == ("fouling", "rattle")
    again.forget_fault("rattle")
    assert whole[0].resembles == again.update(x[89:], y[89:]).events()[0].resembles == "fouling"


def test_forgetting_gives_back_the_monitor(taught, standard_file, draw):
    rows = spell(draw, FOULING, 5)
    taught.forget_fault("fouling").forget_fault("rattle")
    np.testing.assert_array_equal(
        taught.score(*rows).score, sj.load(standard_file).score(*rows).score
    )
    assert name_of(taught, rows) is None


def test_spells_add_up_and_garbage_among_them_is_ignored(monitor, draw):
    spells = [spell(draw, FOULING, seed, rows=6) for seed in range(2, 8)]
    spells[0][1][0, 5] = 1e6
    spells[1][1][:, 7] = np.nan
    monitor.learn_fault("fouling", *map(list, zip(*spells, strict=True)))
    assert name_of(monitor, spell(draw, FOULING, 9)) == "fouling"
    monitor.learn_fault("fouling", *spell(draw, FOULING, 8, rows=20))
    assert len(monitor._fleet._live.fitted.faults["fouling"].examples) == 56


def test_a_new_fit_keeps_the_faults(taught, draw):
    taught.fit(*draw(2000, seed=7))
    assert name_of(taught, spell(draw, FOULING, 5)) == "fouling"
    x, y = draw(2000)
    with pytest.raises(sj.InputError, match="Faults were learned on other channels"):
        taught.fit(x, y[:, :7])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x, y: m.learn_fault("new", x[:5], y[:5] + 1), "needs 10 rows"),
        (lambda m, x, y: m.learn_fault("new", x, y), "do not differ from health"),
        (lambda m, x, y: m.learn_fault("fouling", x, y), "do not differ from health"),
        (lambda m, x, y: m.learn_fault("new", x, y[:, :7] + 1), "7"),
        (lambda m, x, y: m.learn_fault("new", x, y + 1, running=False), "there are 0"),
        (lambda m, x, y: m.learn_fault("new", x, [y, y]), "list of 2 spells"),
        (lambda m, x, y: m.learn_fault(" ", x, y + 1), "name must be text"),
        (lambda m, x, y: m.forget_fault("Fouling"), "Did you mean 'fouling'"),
    ],
)
def test_bad_lessons_change_nothing(taught, draw, call, message):
    before = taught._fleet._held
    with pytest.raises(sj.InputError, match=message):
        call(taught, *draw(100))
    assert taught._fleet._held is before


def test_one_assets_fault_is_known_to_all_and_to_those_that_join():
    runs = {name: simulate.machine(2100, seed=at, unit=at) for at, name in enumerate("abc")}
    x, y = ({n: getattr(r, part) for n, r in runs.items()} for part in ("conditions", "responses"))

    def rows(names, span, added=0):
        return {n: x[n][span] for n in names}, {n: y[n][span] + added for n in names}

    fleet = sj.Fleet().fit(*rows("ab", slice(2000)))
    fleet.learn_fault("fouling", *rows("a", slice(2000, None), FOULING))
    fleet.add(*rows("c", slice(2000)))
    events = fleet.update(*rows("bc", slice(2000, None), FOULING)).events()
    assert {(e.asset, e.resembles) for e in events if e.alarms > 50} == {
        ("b", "fouling"),
        ("c", "fouling"),
    }


@pytest.mark.parametrize(
    ("channels", "options"), [(8, {"method": "paper"}), (160, {"clusters": 16})]
)
def test_other_metrics_name_faults_too(channels, options):
    run = simulate.machine(1200, channels)
    x, y, pattern = run.conditions, run.responses, 2 * np.pad(FOULING, (0, channels - 8))
    monitor = sj.Monitor(**options).fit(x[:1000], y[:1000])
    monitor.learn_fault("fouling", x[1000:1100], y[1000:1100] + pattern)
    names = [name_of(monitor, (x[1100:], y[1100:] + np.roll(pattern, by))) for by in (0, 3)]
    assert names == ["fouling", None]


def test_the_pure_function_sharpens_a_model():
    run = simulate.machine(656)
    x, y = run.conditions, run.responses

    @jax.jit
    def scores(model):
        both = model, pure.learn_fault(model, x[256:456], y[256:456] + FOULING)
        return [pure.scan(m, pure.init(m), x[456:], y[456:] + FOULING)[1].score for m in both]

    before, after = scores(jax.jit(pure.fit)(pure.Config(), x[:256], y[:256]))
    assert (after >= before - ROUNDING).all()
    assert after.mean() > before.mean() + ROUNDING
