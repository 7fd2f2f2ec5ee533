"""What mpiexec or srun says about this process, which can be read before MPI or JAX is loaded."""

import os


def _first(*names: str) -> int | None:
    return next((int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()), None)


def ranks_launched() -> int:
    """How many processes the launcher started. PMIx does not say."""
    return _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE") or 1


def is_launched() -> bool:
    """Whether there may be other ranks."""
    return ranks_launched() > 1 or "PMIX_RANK" in os.environ


def rank_on_node() -> int:
    local = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
    return _first(*local, "PMIX_RANK", "PMI_RANK") or 0
