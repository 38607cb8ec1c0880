from tests.stan.conftest import cmdstan  # noqa: F401
