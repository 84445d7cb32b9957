import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest


class Process(subprocess.Popen):
    def finish(self, status=0):
        """Its output. The pipe closes only when every rank has gone."""
        output = self.communicate(timeout=240)[0]
        assert self.returncode == status, output
        return output


@pytest.fixture
def python(tmp_path):
    """Starts Python in a process group of its own, which ends with the test."""
    started = []

    def python(*arguments, **variables):
        environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [sys.executable, *arguments]
        started.append(Process(command, cwd=tmp_path, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield python
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
