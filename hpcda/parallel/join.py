"""Join the processes of a job: MPI first, then JAX's distributed runtime."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import distributions

import jax

from hpcda.errors import InputError
from hpcda.parallel.gpus import bind_gpus, check_platform, installed_gpus, start_jax, visible_gpus
from hpcda.parallel.hosts import LOOPBACK, link_hosts
from hpcda.parallel.launcher import find_launch
from hpcda.parallel.world import World


@cache
def join_world() -> World:
    """The world of this job. Under mpiexec or srun, call it before JAX makes its first array."""
    world = World()
    if launch := find_launch(os.environ):
        world = _start_mpi()
        launch.check_world(world.size)
    with world.failing_together():
        if world.size > 1:
            _start_distributed_jax(world)
        try:
            platform = start_jax()
        except RuntimeError as error:
            raise InputError(f"JAX cannot use the devices of this node. {error}") from error
        check_platform(os.environ, platform)
    return world


def _start_mpi() -> World:
    _avoid_ucx_under_pmi2()
    # Cray's MPI would abort, as mpi4py's wheel lacks its GPU layer. Messages are in host memory.
    if "MPICH_GPU_SUPPORT_ENABLED" in os.environ:
        os.environ["MPICH_GPU_SUPPORT_ENABLED"] = "0"
    try:
        from hpcda.parallel.mpi_world import MpiWorld
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "This process is one of several tasks, but mpi4py cannot load an MPI library "
            f"({str(error).splitlines()[0]}). On a cluster, load its MPI module. Elsewhere, "
            "install the mpich extra: pip install 'hpcda[mpich]'."
        ) from error
    return MpiWorld()


def _avoid_ucx_under_pmi2() -> None:
    """Have PyPI's MPICH connect nodes through libfabric when srun starts it.

    It sends its UCX address with 4 KiB of whatever follows it on the heap. Unless that is mostly
    zeros, the line is too long for Slurm's pmi2 plugin, and MPI_Init fails.
    """
    by_pmi2 = "PMI_JOBID" in os.environ and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"
    if by_pmi2 and "MPI4PY_LIBMPI" not in os.environ and any(distributions(name="mpich")):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        # That provider holds back a finished send until the sender next calls MPI.
        os.environ.setdefault("FI_PROVIDER", "^sockets")


def _compile_alone() -> None:
    """Have no rank wait for another's compilation, which a hit in its cache would skip.

    XLA would share out its autotuning on GPUs, and wait a day for each share.
    """
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_shard_autotuning=false"
    jax.config.update("jax_share_binary_between_hosts", False)


def _start_distributed_jax(world: World) -> None:
    _compile_alone()
    views = world.allgather((socket.gethostname(), visible_gpus(os.environ)))
    peers = [rank for rank, view in enumerate(views) if view == views[world.rank]]
    gpus = bind_gpus(os.environ, peers.index(world.rank), len(peers), installed_gpus())
    one_host = len({host for host, _ in views}) == 1
    # A node's own name need not be the one by which the others know it.
    names = [os.environ[name] for name in ("SLURMD_NODENAME",) if name in os.environ]
    host = LOOPBACK if one_host else link_hosts(world, [host for host, _ in views], names)
    port = world.on_root(lambda: _free_port(LOOPBACK if one_host else ""))
    jax.config.update("jax_enable_preemption_service", False)  # it would take over SIGTERM
    with _without_proxies():
        jax.distributed.initialize(
            f"{host}:{port}",
            num_processes=world.size,
            process_id=world.rank,
            local_device_ids=gpus,
            cluster_detection_method="deactivate",
            coordinator_bind_address=f"{LOOPBACK}:{port}" if one_host else None,
        )


def _free_port(address: str) -> int:
    with socket.socket() as probe:
        probe.bind((address, 0))
        return probe.getsockname()[1]


@contextmanager
def _without_proxies() -> Iterator[None]:
    """Keep gRPC from looking for the coordinator behind the site's web proxy."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if "_proxy" in name.lower()}
    try:
        yield
    finally:
        os.environ.update(hidden)
