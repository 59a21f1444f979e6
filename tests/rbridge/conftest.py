import pytest

import rbridge


@pytest.fixture(scope="session")
def r():
    """Run R code, with survey and its data loaded."""
    assert rbridge.status().ready
    import rpy2.robjects

    rpy2.robjects.r("suppressMessages(library(survey)); data(api); data(election); data(scd)")
    return rpy2.robjects.r


@pytest.fixture
def smcfcs(r):
    # It is optional, and conda-forge lacks it.
    if not r("c(requireNamespace('smcfcs', quietly = TRUE))")[0]:
        pytest.skip("R's smcfcs is not installed")
