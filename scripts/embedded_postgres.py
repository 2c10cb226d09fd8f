"""A private PostgreSQL that lives no longer than this process, and two workloads on it.

The programs are those on the PATH, or else Debian's newest. No installed server is touched.
"""

import asyncio
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

from sdlps_cli.live.targets import Target

CONNECTIONS = 96  # PostgreSQL allows 100 by default
HOT_ROWS, LONG_EVERY, SHORT_SCAN, LONG_SCAN = 12, 50, 6_000, 900_000

_DEBIAN = Path("/usr/lib/postgresql")  # It keeps its programs off the PATH.
_NOT_INSTALLED = (
    "PostgreSQL's programs `initdb` and `postgres` were not found. On Debian or Ubuntu, run "
    "`sudo apt-get install postgresql`. Or run `conda install -c conda-forge postgresql`, and keep "
    "that environment active"
)
_START_SECONDS = 60

# The shell waits for its input to close, which happens however this process ends.
_KEEPER = """
"$1/initdb" -D data -U postgres --auth=trust --no-sync --locale=C >log 2>&1 && {
    "$1/postgres" -D data -k "$PWD" -h '' -c fsync=off -c synchronous_commit=off -c jit=off \
        -c max_parallel_workers_per_gather=0 -c synchronize_seqscans=off >>log 2>&1 &
    read -r _
    kill -QUIT $!
    wait
} || cat log >&2
rm -rf "$2"
"""

_SCHEMA = f"""
create table items as select id, id % 97 as amount from generate_series(1, {LONG_SCAN}) id;
create table hot as select id, 0 as version from generate_series(1, {HOT_ROWS}) id;
create function scan(count int) returns bigint language sql as
    'select sum(amount) from (select amount from items limit count) first';
create function update_hot(key int) returns void language plpgsql as $$
declare seen int;
begin
    loop
        select version into seen from hot where id = key;
        perform scan({3 * SHORT_SCAN}), pg_sleep(0.004);
        update hot set version = seen + 1 where id = key and version = seen;
        exit when found;
    end loop;
end $$;
"""


@contextmanager
def postgres(cores: set[int] | None = None) -> Iterator[dict[str, Any]]:
    """Start a server on these cores, and yield the arguments that connect to it.

    It listens only on a Unix socket in a temporary folder, which is removed with it.
    """
    programs = find_programs()
    folder = Path(tempfile.mkdtemp(prefix="sdlps-postgres-"))
    try:
        account = _account(programs, folder)
        keeper = subprocess.Popen(
            ["sh", "-c", _KEEPER, "sh", programs, folder],
            stdin=subprocess.PIPE,
            cwd=folder,
            env={"PATH": os.defpath},
            start_new_session=True,
            **account,
        )
        with keeper:  # Leaving closes its input, and waits for it.
            if cores:
                os.sched_setaffinity(keeper.pid, cores)
            # Each of these is given, so that no PG... variable can point at another server.
            address = {"host": str(folder), "hostaddr": "", "port": 5432, "user": "postgres"}
            address |= {"dbname": "postgres", "autocommit": True}
            with _first_connection(address, keeper) as connection:
                connection.execute(_SCHEMA)
                connection.execute("vacuum freeze analyze")
            yield address
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def find_programs() -> Path:
    """The folder with ``initdb`` and ``postgres``. Without one, the error says what to install."""
    versions = [each for each in _DEBIAN.glob("*") if each.name.isdecimal()]
    debian = [each / "bin" for each in sorted(versions, key=lambda each: -int(each.name))]
    for folder in (*map(Path, os.get_exec_path()), *debian):
        if all(os.access(folder / name, os.X_OK) for name in ("initdb", "postgres")):
            return folder.absolute()
    raise OSError(_NOT_INSTALLED)


def _account(programs: Path, folder: Path) -> dict[str, Any]:
    """Who runs the programs. Root may not, so ``nobody`` does, and gets the folder."""
    if os.geteuid():
        return {}
    account: dict[str, Any] = {"user": "nobody", "group": 65534, "extra_groups": []}
    if subprocess.run(["test", "-x", programs / "postgres"], **account).returncode:
        raise OSError(
            f"PostgreSQL does not run as root, and the user nobody may not run it from {programs}. "
            "Run this as another user, or install PostgreSQL where every user can read it"
        )
    shutil.chown(folder, "nobody")
    return account


def _first_connection(address: dict[str, Any], keeper: subprocess.Popen[bytes]) -> Any:
    deadline = time.monotonic() + _START_SECONDS
    while True:
        try:
            return psycopg.connect(**address)
        except psycopg.OperationalError as error:
            if keeper.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"PostgreSQL did not start: {error}") from None
            time.sleep(0.05)


class Workload(Target):
    """One statement for each request, over a pool of connections that are opened beforehand."""

    def __init__(self, address: dict[str, Any], connections: int = CONNECTIONS) -> None:
        self._address, self._size = address, connections
        self._connections: list[psycopg.AsyncConnection[Any]] = []
        self._idle: asyncio.LifoQueue[psycopg.AsyncConnection[Any]] = asyncio.LifoQueue()
        self._random, self._even, self._sent = random.Random(0), True, 0

    def statement(self) -> str:
        """The next request."""
        raise NotImplementedError

    def prepare(self, seed: int | None) -> None:
        self._even = seed is None
        if seed is not None:
            self._random.seed(seed)

    async def request(self) -> None:
        while len(self._connections) < self._size:
            self._connections.append(await psycopg.AsyncConnection.connect(**self._address))
            await self._connections[-1].execute("select update_hot(1)")  # This fills its caches.
            self._idle.put_nowait(self._connections[-1])
        self._sent += 1
        statement, connection = self.statement(), await self._idle.get()
        try:
            await connection.execute(statement)
        finally:
            self._idle.put_nowait(connection)

    async def close(self) -> None:
        for connection in self._connections:
            await connection.close()


class Conflicts(Workload):
    """Read a hot row, work and pause, and write it if it is unchanged; otherwise start again."""

    name = "conflicts"

    def statement(self) -> str:
        return f"select update_hot({self._random.randint(1, HOT_ROWS)})"


class Scans(Workload):
    """Short scans, and a long one at random; while throughput is measured, at even intervals."""

    name = "scans"

    def statement(self) -> str:
        turn = self._sent % LONG_EVERY if self._even else self._random.randrange(LONG_EVERY)
        return f"select scan({SHORT_SCAN if turn else LONG_SCAN})"
