"""Real schedulers, workers and batch jobs for tests, all on loopback."""

import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

PATIENCE = 120  # s; only a failing test waits this long


def wait_until(condition, timeout=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def is_gone(process):
    """Whether a psutil process has ended."""
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def python_process(*arguments, env=None, **options):
    """A Python process in a group of its own, killed with its children at the end."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **(env or {})},
        start_new_session=True,
        text=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            if "COVERAGE_PROCESS_CONFIG" in os.environ:  # let it save what it has measured
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(10)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, 9)


class RunningCluster:
    """A `dask scheduler` process; `file` is its scheduler file. Logs go to `folder`."""

    def __init__(self, folder, stack, env, protocol):
        self.folder, self._stack, self._env = folder, stack, env or {}
        self.file = folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", "--port=0", f"--protocol={protocol}", f"--scheduler-file={self.file}"
        )
        self.address = wait_until(self._read_address)

    def add_worker(self, *arguments, env=None):
        """Start a `dask worker` process, without waiting for it to join."""
        return self._start(
            "worker",
            self.address,
            "--no-nanny",
            "--nthreads=1",
            f"--local-directory={self.folder}",
            *arguments,
            env=env,
        )

    def logs(self):
        return (self.folder / "cluster.log").read_text()

    def _start(self, command, *arguments, env=None):
        loopback = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
        with (self.folder / "cluster.log").open("a") as log:
            return self._stack.enter_context(
                python_process(
                    *("-m", "dask", command, *loopback, *arguments),
                    env={**self._env, **(env or {})},
                    cwd=self.folder,
                    stdout=log,
                    stderr=log,
                )
            )

    def _read_address(self):
        assert self.scheduler.poll() is None, self.logs()
        with suppress(OSError, ValueError):
            return json.loads(self.file.read_text())["address"]


@contextmanager
def running_cluster(folder, workers=0, *, env=None, protocol="tcp"):
    """A scheduler and its workers as a user would start them from the shell."""
    with ExitStack() as stack:
        cluster = RunningCluster(folder, stack, env, protocol)
        for _ in range(workers):
            cluster.add_worker()
        yield cluster


@contextmanager
def in_this_process(workers, **options):
    """The client of a cluster whose workers are threads, which a test can look into."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def other_version(folder, version):
    """The environment of a process that finds this version of bbo_dask, or with None, none."""
    package = folder / f"site-{version}" / "bbo_dask"
    package.mkdir(parents=True)
    source = f"__version__ = {version!r}" if version else "raise ModuleNotFoundError('bbo_dask')"
    (package / "__init__.py").write_text(source)
    return {"PYTHONPATH": str(package.parent)}


def tls_settings(folder):
    """dask settings for a self-signed certificate that every role shares."""
    if shutil.which("openssl") is None:
        pytest.skip("openssl is not installed")
    key, certificate = str(folder / "key.pem"), str(folder / "cert.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=bbo-dask".split()  # noqa: SIM905
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    settings = {"require-encryption": True, "tls.ca-file": certificate}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"tls.{role}.key": key, f"tls.{role}.cert": certificate}
    return {f"distributed.comm.{name}": value for name, value in settings.items()}


def as_environment(settings):
    """dask settings as environment variables, for another process."""
    return {
        "DASK_" + name.upper().replace(".", "__").replace("-", "_"): repr(value)
        for name, value in settings.items()
    }


def credentials_of(client):
    """The environment in which another process may connect as `client` does."""
    own = client.security.get_tls_config_for_role("client")
    settings = {"ca-file": own["ca_file"], "client.cert": own["cert"], "client.key": own["key"]}
    return as_environment({f"distributed.comm.tls.{k}": value for k, value in settings.items()})


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stdout


class Slurm:
    """One test's jobs in SLURM. `settings` is the dask configuration that submits them."""

    def __init__(self, folder, overrides):
        self.name = f"bbo-test-{uuid.uuid4().hex[:8]}"
        jobqueue = {
            "name": self.name,
            "memory": "2GiB",
            "interface": "lo",
            "log-directory": str(folder),
            "local-directory": str(folder),
            **overrides,
        }
        self.settings = {f"jobqueue.slurm.{key}": value for key, value in jobqueue.items()}
        self.settings |= {"bbo-dask.queue-interval": 0.5, "bbo-dask.worker-timeout": PATIENCE}

    def jobs(self, states="PENDING,RUNNING"):
        return _output("squeue", "-h", "-o", "%i", "-n", self.name, "-t", states).split()

    def cancel(self, job):
        subprocess.run(["scancel", job], check=True)


@contextmanager
def slurm(folder, **overrides):
    """Configure `cluster="slurm"` for the SLURM of `.ci/slurm`, or skip the test."""
    # A site's own SLURM is not ours to load, and its nodes could not reach our loopback.
    if "SLURM_CONF" not in os.environ or shutil.which("sinfo") is None:
        pytest.skip("no SLURM: run `.ci/slurm start DIR` and set SLURM_CONF=DIR/slurm.conf")
    if (
        not os.path.isfile(os.environ["SLURM_CONF"])
        or _output("sinfo", "-ho", "%N") != "localhost\n"
    ):
        pytest.skip("no one-node SLURM answers at SLURM_CONF: run `.ci/slurm start DIR`")
    queue = Slurm(folder, overrides)
    try:
        with dask.config.set(queue.settings):
            yield queue
    finally:
        _output("scancel", "-n", queue.name)
