import pytest

from benchmarks.common import DATA

from .datasets import Dataset
from .helpers import Study, need


@pytest.fixture
def data():
    """The real data sets."""
    need(DATA.exists(), "the real test data; set DMOPT_TEST_DATA")
    return DATA


@pytest.fixture
def study():
    return Study()


@pytest.fixture
def dataset():
    return Dataset()
