import _thread
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from gbfilter.runtime import progress
from tests.support import KEY, compilations, one_state, series, walk


def test_chunks_give_the_same_numbers_under_a_bar_that_reaches_the_end(capsys):
    chunked, whole = (
        gb.Filter(walk, progress_bar=x).smooth(KEY, series(250)) for x in (True, None)
    )
    assert "500/500" in capsys.readouterr().err
    assert_allclose([chunked.mean["x"], chunked.std["x"]], [whole.mean["x"], whole.std["x"]])


@pytest.fixture
def interruptible():
    """A shell starts a background job with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_stops_a_long_run(monkeypatch):
    stops, next_stop, heard = [], progress._Pacer.next_stop, threading.Event()

    def interrupting(pacer, done, length):
        if done and not heard.is_set():
            heard.set()
            _thread.interrupt_main()
        stops.append(done)
        return next_stop(pacer, done, length)

    monkeypatch.setattr(progress._Pacer, "next_stop", interrupting)
    with pytest.raises(KeyboardInterrupt):
        gb.Filter(walk, solver=gb.ParticleFilter(proposal="bootstrap")).run(KEY, np.zeros(10**6))
    assert 0 < max(stops) < 10**5


@pytest.mark.parametrize(
    ("solver", "model", "y"),
    [
        (gb.ParticleFilter(10**8), walk, np.zeros(10**5)),
        (gb.Kalman(), one_state(start=np.zeros(10**6)), np.zeros((2, 10**6))),
    ],
    ids=["records", "state"],
)
def test_what_cannot_fit_in_memory_is_refused_before_compiling(solver, model, y):
    with (
        compilations() as compiled,
        pytest.raises(ValueError, match=r"at least [\d,.]+ GB.*`keep=`"),
    ):
        gb.Filter(model, solver=solver).smooth(KEY, y)
    assert not compiled
