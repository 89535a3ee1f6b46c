"""Jobs under a real mpiexec, on this machine's loopback alone. As a script, it is a process of a `MpiJob`."""

import os
import pickle
import select
import signal
import subprocess
import sys
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import cloudpickle

PATIENCE = 120  # seconds, after which a job counts as hung
MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo"]
ENVIRONMENT = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm", "OPENBLAS_NUM_THREADS": "1"}


def start(count, *arguments, **options):
    """Python with these arguments, in `count` processes."""
    command = [*MPIEXEC, "-n", count, sys.executable]
    environment = os.environ | ENVIRONMENT | {"PYTHONPATH": str(Path(__file__).parent)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    return subprocess.Popen([*map(str, command), *map(str, arguments)], env=environment, **pipes, **options)


def stop(job):
    """mpiexec passes the signal on."""
    with suppress(ProcessLookupError):
        job.send_signal(signal.SIGTERM)
    job.communicate(timeout=PATIENCE)


def launch(count, *arguments, **options):
    with start(count, *arguments, stderr=subprocess.PIPE, **options) as job:
        try:
            output = job.communicate(timeout=PATIENCE)
        except BaseException:
            stop(job)
            raise
    return subprocess.CompletedProcess(job.args, job.returncode, *output)


class MpiJob:
    """Four processes that serve many tests, since starting them takes longer than most tests do."""

    def __init__(self, folder):
        self._folder, self._job = folder, None

    def __call__(self, count, function):
        """What `function(comm)` returns in each of `count` processes."""
        cloudpickle.register_pickle_by_value(sys.modules[function.__module__])
        (self._folder / "task").write_bytes(cloudpickle.dumps((count, function)))
        job = self._job = self._job or start(4, __file__, self._folder)
        try:
            print(file=job.stdin, flush=True)
            assert select.select([job.stdout], [], [], PATIENCE)[0], "the job hangs"
            assert job.stdout.readline() == "done\n", "the job has failed"
        except BaseException:
            self._job = None
            stop(job)
            raise
        return [pickle.loads((self._folder / str(rank)).read_bytes()) for rank in range(count)]

    def close(self):
        if self._job is not None:
            self._job.communicate(timeout=PATIENCE)


def _serve(folder):
    from mpi4py import MPI

    def meet(going_on):
        request = world.Ibcast(flag := bytearray([going_on]))
        for waited in request, world.Ibarrier():
            while not waited.Test():
                time.sleep(0.003)
        return flag[0]

    world = MPI.COMM_WORLD
    comms = {count: world.Split(world.rank < count) for count in range(1, 5)}
    warnings.simplefilter("error")
    while meet(not world.rank and bool(sys.stdin.readline())):
        count, function = pickle.loads((folder / "task").read_bytes())
        try:
            if world.rank < count:
                (folder / str(world.rank)).write_bytes(pickle.dumps(function(comms[count])))
        except BaseException:
            traceback.print_exc()
            world.Abort(1)
        meet(True)
        if not world.rank:
            print("done", flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
