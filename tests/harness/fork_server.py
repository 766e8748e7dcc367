"""Start the product's processes by forking one that has already imported the product.

Imports and loading the kernel are most of the cost of a server, a command or a task, and the tests
start hundreds of them. A forked process runs the same code with its own process id, environment
and files. But it is not a child of the process that asked for it, and it cannot reveal a missing
import, so the tests of those matters start new interpreters.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import cache, partial

# macOS's system libraries do not survive a fork, and its sockets lack SOCK_SEQPACKET.
CAN_FORK = sys.platform == "linux"
_LARGEST_REQUEST = 1 << 18
# The product's packages are imported whole. These are the libraries that they import only on use.
_LATE_IMPORTS = (
    "alembic.command",
    "psycopg",
    "sqlalchemy.dialects.postgresql.psycopg",
    "sqlalchemy.dialects.sqlite",
    "uvicorn.protocols.http.auto",
)


class ForkedProcess:
    """The part of `subprocess.Popen` that the harness and the product use.

    `command` is a Python script and its arguments, or `python -P -m MODULE` and its arguments.
    With `fork_tasks`, the new process forks its own tasks too.
    """

    def __init__(
        self,
        command,
        *,
        stdin,
        stdout,
        stderr,
        env,
        cwd=".",
        process_group=None,
        fork_tasks=False,
        address=None,
    ):
        self.args = list(map(str, command))
        self.returncode = None
        self._open_files = ExitStack()
        self._connection = self._open_files.enter_context(_new_socket())
        self._connection.connect(address or _running_server())
        request = {
            "command": self.args,
            "env": env,
            "cwd": os.path.abspath(cwd),
            "process_group": process_group,
            "fork_tasks": fork_tasks,
        }
        with ExitStack() as sent:
            files = [sent.enter_context(self._open(stream)) for stream in (stdin, stdout, stderr)]
            descriptors = [file.fileno() for file in files]
            socket.send_fds(self._connection, [json.dumps(request).encode()], descriptors)
        self.pid = self._receive()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            readable = select.poll()
            readable.register(self._connection, select.POLLIN)
            if not readable.poll(None if timeout is None else 1000 * timeout):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._receive()
            self._open_files.close()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _receive(self):
        return int(self._connection.recv(32))

    def _open(self, stream):
        if stream == subprocess.DEVNULL:
            return open(os.devnull, "r+b", buffering=0)
        if stream == subprocess.PIPE:  # only for the standard input
            reading, writing = os.pipe()
            self._open_files.callback(os.close, writing)
            return open(reading, "rb")
        return open(stream.fileno(), "wb", closefd=False)


def _new_socket():
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


@cache
def _running_server():
    """Start this process's fork server, and return its address."""
    cleanup = ExitStack()
    atexit.register(cleanup.close)
    address = f"{cleanup.enter_context(tempfile.TemporaryDirectory(prefix='score-ehr-'))}/socket"
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    # These are read on import, and a pool of threads would not survive the fork.
    environment |= {"OMP_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
    with _new_socket() as listener:
        listener.bind(address)
        listener.listen()
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        cleanup.enter_context(
            subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=environment
            )
        )
    return address


def _preload():
    for package in map(importlib.import_module, ("model_core", "score_ehr", "app")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name != "app.jobs.task_process":  # runpy runs it as `__main__`
                importlib.import_module(module.name)
    for name in _LATE_IMPORTS:
        importlib.import_module(name)
    sys.modules["model_core"].warm_up()
    gc.freeze()  # otherwise each child's first collection would copy all the shared memory


def _serve(listener):
    """Accept requests until the standard input closes. Return only in a process that was forked."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        with connection:
            if os.fork() == 0:
                listener.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return _fork_and_report(connection)
    os._exit(0)


def _fork_and_report(connection):
    """In the child, return the request. In the parent, send the child's id and its exit status."""
    message, descriptors, *_ = socket.recv_fds(connection, _LARGEST_REQUEST, 3)
    request = json.loads(message)
    pid = os.fork()
    for number, descriptor in enumerate(descriptors):
        if pid == 0:
            os.dup2(descriptor, number)
        os.close(descriptor)
    if pid == 0:
        return request
    with suppress(OSError):  # the process that asked may have been killed
        if request["process_group"] is not None:
            os.setpgid(pid, request["process_group"])
        connection.send(b"%d" % pid)
        # As with `Popen`, the id stays valid until the process that asked has read the status.
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        sign = 1 if ended.si_code == os.CLD_EXITED else -1
        connection.send(b"%d" % (sign * ended.si_status))
        connection.recv(1)
    os.waitpid(pid, 0)
    os._exit(0)


def _run(request, address):
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    tempfile.tempdir = None
    if request["fork_tasks"]:
        sys.modules["app.jobs.supervision"].Popen = partial(ForkedProcess, address=address)
    match request["command"]:
        case [_, "-P", "-m", module, *arguments]:
            sys.argv = [module, *arguments]
            runpy.run_module(module, run_name="__main__")
        case [script, *arguments]:
            sys.argv = [script, *arguments]
            runpy.run_path(script, run_name="__main__")


def _main():
    listener = socket.socket(fileno=int(sys.argv[1]))
    address = listener.getsockname()
    gc.disable()
    _preload()
    gc.enable()
    _run(_serve(listener), address)


if __name__ == "__main__":
    _main()
