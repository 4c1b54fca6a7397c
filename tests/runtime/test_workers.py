import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import cosim
from cosim.runtime.workers import Workers


def square_or_die(unit):
    """Ends its own process on the unit 3, as long as the folder holds a life to spend."""
    number, lives = unit
    if number == 3 and (life := next(Path(lives).iterdir(), None)):
        life.unlink()
        os._exit(9)
    return number**2


@pytest.mark.parametrize("deaths", [1, 2])
def test_the_work_of_a_dead_worker_is_run_again(write, tmp_path, deaths, caplog):
    for life in range(deaths):
        write(str(life), "")
    units = ((number, tmp_path) for number in range(12))
    assert list(Workers(2).map(square_or_die, units, 12)) == [number**2 for number in range(12)]
    assert caplog.text.count("run again") == deaths


def test_a_unit_that_always_kills_its_worker_ends_in_an_error(write, tmp_path):
    for life in range(9):
        write(str(life), "")
    with pytest.raises(cosim.StudyError, match="died 3 times"):
        list(Workers(2).map(square_or_die, ((number, tmp_path) for number in range(12)), 12))


def thread_counts(unit):
    return {pool["num_threads"] for pool in threadpool_info()}


@pytest.mark.parametrize("jobs", [1, 2])
def test_each_worker_keeps_to_one_thread(jobs):
    assert list(Workers(jobs).map(thread_counts, range(4), 4)) == [{1}] * 4
