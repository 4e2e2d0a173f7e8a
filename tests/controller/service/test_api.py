import subprocess
import sys

MAKE = """
from unittest.mock import MagicMock
from fairmeter.controller.service._api import make_api
make_api(MagicMock(), MagicMock())
"""


def test_building_the_api_prints_no_warning():
    # In a new process, since pydantic warns only when it first builds a model.
    done = subprocess.run([sys.executable, "-c", MAKE], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
