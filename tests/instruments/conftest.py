from tests.cli.conftest import fctn, read  # noqa: F401
