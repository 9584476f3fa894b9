import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli.core.solve.dmd import solve, solve_history
from sdmd_cli.core.stream import history as module
from sdmd_cli.core.stream.history import History, HistoryLog, LogEntry
from sdmd_cli.solving import SolveOptions
from tests.engines import engine_for, hard_data
from tests.reference import distance, waves


def logged(data, max_rank, block_size, follows_previous=None, delays=0):
    engine = engine_for(data[:0], max_rank, 1, delays)
    engine.log = HistoryLog([], LogEntry.empty(0, data.dtype))
    follows_previous = np.ones(len(data), bool) if follows_previous is None else follows_previous
    for start in range(0, len(data), block_size):
        block = slice(start, start + block_size)
        engine.log.close_if_full()
        engine.absorb(data[block].copy(), follows_previous[block], np.arange(len(data))[block] / 2)
    return engine


@given(hard_data(), st.integers(1, 30), st.integers(1, 20))
def test_without_compression_the_history_is_the_record(data, block_size, entry_rows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "ENTRY_ROWS", entry_rows)
        engine = logged(data, None, block_size)
    history = History.of(engine.log, engine.factor, None)
    rebuilt = history.coordinates @ engine.basis.storage.rows
    np.testing.assert_allclose(rebuilt, data, rtol=0, atol=1e-12 * np.linalg.norm(data))
    np.testing.assert_array_equal(history.times, np.arange(len(data)) / 2)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("delays", [0, 2])
def test_with_compression_the_history_gives_what_the_factor_gives(unit, delays):
    data = waves(80, 1700, noise=0.01) + unit * waves(80, 1700, (0.11,), noise=0.01, seed=1)
    follows_previous = np.arange(1700) % 400 != 7
    engine = logged(data + 1e4, 12, 9, follows_previous, delays)
    assert len(engine.log.closed) == 3
    options = SolveOptions(9, delays=delays)
    history = History.of(engine.log, engine.factor, 12)
    ours, streamed = solve_history(history, 12, options), solve(engine.factor, 12, options)
    assert distance(ours.eigenvalues, streamed.eigenvalues) < 1e-9
    assert ours.n_pairs == streamed.n_pairs
    assert ours.discarded_fraction == pytest.approx(streamed.discarded_fraction, rel=1e-8)


def test_each_snapshot_keeps_an_account_of_its_lost_energy():
    data = waves(80, 1200, noise=0.3)
    engine = logged(data, 8, 16)
    wanted = np.arange(1200) % 3 > 0
    history = History.of(engine.log, engine.factor, 8, wanted)
    total = np.sum(history.coordinates**2, axis=1) + history.lost
    np.testing.assert_allclose(total, np.sum(data[wanted] ** 2, axis=1), rtol=1e-11)
    assert history.lost.min() > 1
