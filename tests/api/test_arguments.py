"""Arguments of the wrong kind."""

from fractions import Fraction

import numpy as np
import pytest

from sdmd_cli import SdmdError, SdmdWarning, StreamingDMD, open_result
from tests.reference import waves

DATA = waves(50, 40, noise=0.01)
MASKED = np.ma.masked_less(DATA[0], 0)
DAY = np.timedelta64(1, "D")
WRONG = ["no", DAY, 1j, object(), np.array([1.5, 2.5]), [[1], [1, 2]], np.dtype("f4"), np.nan]
pytestmark = pytest.mark.filterwarnings("error::sdmd_cli.SdmdWarning")


def fitted():
    return StreamingDMD().fit(DATA)


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (lambda: StreamingDMD, "max_rank delays half_life threads history precision"),
        (lambda: fitted().solve, "rank dt energy method center exact delays window drop"),
        (lambda: fitted().spectrum, "amplitudes"),
        (lambda: lambda time_axis: StreamingDMD().fit(DATA, time_axis), "time_axis"),
        (lambda: fitted().solve().mode, "number"),
    ],
)
def test_a_wrong_kind_is_refused_by_name(call, names):
    call = call()
    for name in names.split():
        for value in WRONG:
            with pytest.raises(SdmdError, match=name):
                call(**{name: value})


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda: StreamingDMD(history="1G"), "bytes"),
        (lambda: StreamingDMD("none"), "None"),
        (lambda: StreamingDMD(0.99), "max_rank"),
        (lambda: fitted().solve(dt=DAY), r"dt / np.timedelta64"),
        (lambda: fitted().solve(control=[[1], [1, 2]]), "control"),
        (lambda: fitted().solve().mode(0, ["u"]), "no field"),
        (lambda: fitted().update([[1], [1, 2]]), "one shape"),
        (lambda: fitted().fit([MASKED, MASKED[1:]]), "one shape"),
        (lambda: fitted().save(None), "path"),
        (lambda: StreamingDMD.load(3), "path"),
        (lambda: open_result(3), "path"),
    ],
)
def test_refusals_give_the_way_out(call, says):
    with pytest.raises(SdmdError, match=says):
        call()


def test_numbers_of_any_type_are_taken():
    dmd = StreamingDMD(np.int64(10), delays=0.0, threads=1.5, history=1e9).fit(DATA)
    result = dmd.solve(np.int8(7), dt=Fraction(1, 2), center=np.False_, exact=0)
    assert (result.rank, result.dt, result.offset) == (7, 0.5, None)
    assert dmd.solve(dt=np.array(0.25), center=1).offset is not None


def test_slips_in_released_calls_go_on():
    with pytest.warns(SdmdWarning, match="max_rank=12.5 is taken as 12"):
        dmd = StreamingDMD(12.5).fit(DATA)
    with pytest.warns(SdmdWarning, match="new_trajectory='no' is taken as True"):
        dmd.update(DATA, new_trajectory="no")
    assert dmd.n_pairs == 78


@pytest.mark.parametrize(
    ("rank", "says"), [(0.99, "use energy=0.99"), (-1, 'use rank="all"'), (0, 'use rank="auto"')]
)
def test_pydmds_ranks_are_refused_with_their_spelling_here(rank, says):
    with pytest.raises(SdmdError, match=says):
        fitted().solve(rank=rank)
