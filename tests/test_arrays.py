"""Work that runs beside other work."""

import time

import pytest

from nipype_dmopt.arrays import meanwhile


@pytest.mark.parametrize("threads", [1, 2])
def test_the_work_has_ended_when_the_block_has(threads):
    done = []
    with meanwhile(lambda: done.append(time.sleep(0.05)), threads):
        done.append("block")
    assert len(done) == 2


@pytest.mark.parametrize("threads", [1, 2])
def test_its_error_is_not_lost(threads):
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0, threads):
        pass
