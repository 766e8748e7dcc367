"""Build the image and run commands in it, with Docker if it is running and otherwise Buildah."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.shared_data import ROOT

IMAGE, BASE = "localhost/score-ehr-test", "localhost/score-ehr-test-base"
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
# Runs a command as the image's user, in a mount namespace with a read-only root and an empty /tmp.
_CONFINED = """
root=$1 user=$2; shift 2
mount --bind "$root" "$root" && mount -o remount,bind,ro "$root" &&
mount -t tmpfs -o mode=1777 tmpfs "$root/tmp" && mount -t proc proc "$root/proc" &&
mount --rbind /dev "$root/dev" && exec chroot --userspec="$user" "$root" env -i "$@"
"""


def output_of(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def has_docker():
    return (
        shutil.which("docker")
        and subprocess.run(["docker", "info"], capture_output=True).returncode == 0
    )


@contextmanager
def built_image():
    """Yield the image's size in bytes, and a function that wraps a command to run inside it."""
    with (_with_docker if has_docker() else _with_buildah)() as built:
        yield built


@contextmanager
def _with_docker():
    def inside(command, environment):
        flags = [
            "--rm",
            "--init",
            "--read-only",
            "--cap-drop=ALL",
            "--tmpfs=/tmp",
            "--network=host",
        ]
        flags += [f"--env={name}={value}" for name, value in environment.items()]
        return ["docker", "run", *flags, IMAGE, *command]

    subprocess.run(["docker", "build", "--tag", IMAGE, ROOT], check=True)
    try:
        yield int(output_of("docker", "image", "inspect", "--format={{.Size}}", IMAGE)), inside
    finally:
        if running := output_of("docker", "ps", "--quiet", f"--filter=ancestor={IMAGE}").split():
            output_of("docker", "kill", *running)


@contextmanager
def _with_buildah():
    if BASE not in output_of("buildah", "images", "--format={{.Name}}").split():
        _build_base()
    flags = [
        "--pull-never",
        "--isolation=chroot",
        "--format=docker",
        f"--build-arg=PYTHON_IMAGE={BASE}",
    ]
    subprocess.run(["buildah", "bud", *flags, "--tag", IMAGE, ROOT], check=True)
    config = json.loads(output_of("buildah", "inspect", "--type=image", IMAGE))["Docker"]["config"]
    container = output_of("buildah", "from", "--pull-never", IMAGE)
    try:
        root = output_of("buildah", "mount", container)

        def inside(command, environment):
            variables = [
                *config["Env"],
                *(f"{name}={value}" for name, value in environment.items()),
            ]
            confined = ["unshare", "--mount", "sh", "-c", _CONFINED, "sh", root, config["User"]]
            return [*confined, *variables, *config["Entrypoint"], *command]

        yield int(output_of("du", "-sb", root).split()[0]), inside
    finally:
        output_of("buildah", "rm", container)


def _build_base():
    """Build a base image from Debian's packages, so that no image registry is needed."""
    with tempfile.TemporaryDirectory() as folder:
        system = Path(folder, "base.tar")
        options = [
            "--variant=minbase",
            "--include=python3,python3-pip,python-is-python3,passwd",
            '--customize-hook=rm "$1"/usr/lib/python3*/EXTERNALLY-MANAGED',
            f"--customize-hook=upload {CERTIFICATES} {CERTIFICATES}",
        ]
        subprocess.run(["mmdebstrap", "--quiet", *options, "bookworm", system], check=True)
        container = output_of("buildah", "from", "scratch")
        output_of("buildah", "add", container, system, "/")
        variables = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", f"SSL_CERT_FILE={CERTIFICATES}"]
        output_of("buildah", "config", *(f"--env={variable}" for variable in variables), container)
        output_of("buildah", "commit", "--rm", "--format=docker", container, BASE)
