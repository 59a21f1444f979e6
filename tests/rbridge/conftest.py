import pytest

import rbridge


@pytest.fixture(scope="session")
def r():
    """Run R code, with survey and its data loaded."""
    assert rbridge.status().ready
    import rpy2.robjects

    rpy2.robjects.r("suppressMessages(library(survey)); data(api); data(election); data(scd)")
    return rpy2.robjects.r
