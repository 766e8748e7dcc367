"""Start, watch and reliably stop the processes of a test."""

import json
import signal
import socket
import subprocess
import time
from contextlib import suppress

import psutil

PATIENCE = 240  # the timeout in seconds for anything that a test waits for


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Poll until `condition()` is true, and return its value."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        if waited > timeout:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(min(0.02 + waited / 30, 0.5))
    return value


def has_ended(process):
    """Return whether a psutil process has ended. A zombie counts, since nothing may reap it."""
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Process:
    def __init__(self, command, *, env, cwd, log_path, launch=subprocess.Popen):
        self._log_path = log_path
        with log_path.open("wb") as log:
            self._popen = launch(
                command, env=env, cwd=cwd, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.pid = self._popen.pid

    @property
    def returncode(self):
        return self._popen.poll()

    def log(self):
        """Return the standard output and standard error so far."""
        return self._log_path.read_text()

    def events(self, message):
        """Return the JSON log lines that have this message."""
        lines = [line for line in self.log().split("\n")[:-1] if line.startswith("{")]
        return [event for event in map(json.loads, lines) if event["message"] == message]

    def wait_for(self, condition, what):
        """Wait like `wait_until`, but fail with the log as soon as the process ends."""

        def met():
            value = condition()
            if not value and self.returncode is not None:
                raise RuntimeError(f"ended with {self.returncode} before {what}:\n{self.log()}")
            return value

        return wait_until(met, what)

    def wait_for_event(self, message):
        return self.wait_for(lambda: self.events(message), f"the log line {message!r}")[-1]

    def descendants(self):
        if self.returncode is not None:
            return []
        return psutil.Process(self.pid).children(recursive=True)

    def stop(self):
        """Send SIGTERM, as a service manager does, and return the exit status."""
        self._popen.terminate()
        return self._popen.wait(PATIENCE)

    def kill(self):
        """Send SIGKILL to this process, but not to its children."""
        self._popen.kill()
        self._popen.wait()

    def pause(self):
        self._popen.send_signal(signal.SIGSTOP)

    def resume(self):
        self._popen.send_signal(signal.SIGCONT)

    def close(self):
        descendants = self.descendants()
        self.kill()
        for descendant in descendants:
            with suppress(psutil.NoSuchProcess):
                descendant.kill()
