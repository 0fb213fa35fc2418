"""Read a file that has no checksum in another process first.

Some damage makes the HDF5 library loop for ever, crash, or take gigabytes. There it does no harm.
"""

import functools
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_SECONDS = 3  # of processor time
_BYTES_A_SECOND = 10**7
_SPARE_MEMORY = 2**28  # bytes


def survives_reading(path: Path) -> bool:
    """Whether the library gets through the file, in the time and memory that its size allows."""
    facts = path.stat()
    return _survives(path, facts.st_size, (facts.st_ino, facts.st_mtime_ns, facts.st_ctime_ns))


@functools.lru_cache(maxsize=64)
def _survives(path: Path, size: int, _version: object) -> bool:
    seconds = _SECONDS + size // _BYTES_A_SECOND
    code = f"from {__name__} import try_reading; try_reading({str(path)!a}, {seconds}, {size})"
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", code],
            env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=20 * seconds,
        )
    except subprocess.TimeoutExpired:
        return False
    except OSError:  # no process can be started here
        return True
    return trial.stdout.split() != [b"reading"]


def try_reading(path: str, seconds: int, size: int) -> None:
    """Say when the reading begins, and when it has ended well."""
    import h5py

    from agepop.storage.netcdf import RefusalError, read_group

    _limit(seconds, size)
    print("reading", flush=True)
    with Path(path).open("rb") as file, h5py.File(file, "r") as hdf5:
        # Our own refusals are left to the reader, which words them.
        if str(hdf5.attrs.get("format")) == "agepop":
            with suppress(RefusalError):
                read_group(hdf5, Path(path))
    print("done")


def _limit(seconds: int, size: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # a system without these limits
        import resource

        used = resource.getrusage(resource.RUSAGE_SELF)
        seconds += int(used.ru_utime + used.ru_stime) + 1
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        resource.setrlimit(resource.RLIMIT_DATA, (_SPARE_MEMORY + 200 * size,) * 2)
