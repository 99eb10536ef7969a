"""A Dask cluster as a place to run jobs, and what to say when a part of it is lost."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any

from torchra.errors import InputError, InputWarning
from torchra.sweeps.jobs import JobResult

RESUME = "The finished chunks are saved, and the same command resumes"
_CONNECT_SECONDS = 10
# A busy scheduler answers late; one behind a broken network never does.
_ANSWER_SECONDS = 60
# How often the workers are counted while no job finishes.
_POLL_SECONDS = 2.0


@contextmanager
def open_cluster(address: str) -> Iterator["Cluster"]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a scheduler needs Dask; install it in the torchra checkout with pip install ".[dask]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`") from None
    try:
        with client.as_current():
            yield Cluster(client, address)
    finally:
        _close(client)


def _close(client: Any) -> None:
    """A lost scheduler cannot confirm this, and Dask logs a traceback when its attempt to reconnect is ended."""
    log = logging.getLogger("distributed.client")
    disabled = log.disabled
    log.disabled = True
    try:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
    finally:
        log.disabled = disabled


class Cluster:
    """The steps of running jobs on a cluster. Each turns Dask's failures into an `InputError`."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._run = _portable_runner()
        self._warned = False

    def submit(self, message: bytes, source_digest: str) -> futures.Future[Any]:
        arrival = futures.Future[Any]()

        def fetch(remote: Any) -> None:
            try:
                arrival.set_result(self._result(remote))
            except BaseException as error:
                arrival.set_exception(error)

        # Fetching blocks while the only copy of a result is lost with its worker, and `wait` must go on meanwhile.
        with self._scheduler_needed():
            self._client.submit(self._run, message, source_digest, pure=False).add_done_callback(
                lambda remote: threading.Thread(target=fetch, args=[remote], daemon=True).start()
            )
        return arrival

    def capacity(self) -> int:
        """Two jobs for each thread, and two that wait for the next worker to arrive."""
        return 2 * self._threads() + 2

    def wait(self, running: Collection[futures.Future[Any]]) -> set[futures.Future[Any]]:
        """The jobs that end within a short time. A batch queue may be slow, so an empty cluster is no error."""
        done = futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done
        empty = not done and self._threads() == 0
        if empty and not self._warned:
            # The time also keeps Python from hiding a later warning as a repeat.
            warnings.warn(
                f"the Dask cluster at {self._address} has no workers at {time.strftime('%H:%M:%S')}, so torchra "
                f"waits for one; start one with `dask worker {self._address}`, or stop with Ctrl-C and resume later",
                InputWarning,
                stacklevel=2,
            )
        self._warned = empty
        return done

    def _result(self, remote: Any) -> JobResult:
        from distributed import KilledWorker

        try:
            outcome = remote.result()
        except BaseException as error:
            if remote.status != "error":
                raise self._lost("was lost, or it cancelled the work") from None
            if not isinstance(error, KilledWorker):
                raise
            raise InputError(
                f"Dask workers died while solving a chunk (the last was {error.last_worker.address}), perhaps "
                f"because their memory or their time ran out; read their logs. {RESUME}"
            ) from None
        if isinstance(outcome, str):
            raise InputError(
                f"a Dask worker {outcome}; install this same torchra on every worker and restart them. {RESUME}"
            )
        return outcome

    def _threads(self) -> int:
        with self._scheduler_needed():
            return sum(self._client.sync(self._client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS).values())

    @contextmanager
    def _scheduler_needed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # What a closed client raises depends on the moment at which it closed.
            if isinstance(error, OSError | futures.CancelledError) or self._client.status != "running":
                raise self._lost("was lost, or does not answer") from None
            raise

    def _lost(self, how: str) -> InputError:
        return InputError(f"the Dask scheduler at {self._address} {how}; check it, or start it again. {RESUME}")


def _portable_runner() -> Callable[[bytes, str], Any]:
    """A nested function is sent as code and not by name, so it runs even where torchra is missing or older.

    It must use no name of this module. It returns the job's result, or as text why the worker cannot run the job.
    """

    def run(message: bytes, source_digest: str) -> Any:
        try:
            from torchra import version

            if getattr(version, "SOURCE_DIGEST", None) != source_digest:
                return f"runs other torchra source code (version {version.VERSION}, in {version.__file__})"
            from torchra.sweeps.jobs import run_job
        except ImportError as error:
            return f"cannot import torchra ({error})"
        return run_job(message, source_digest)

    return run
