import pytest
from click.testing import CliRunner

from hoerg_torch.cli import main


@pytest.fixture
def hoerg(tmp_path, monkeypatch):
    """Runs the command in an empty folder. Any traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
