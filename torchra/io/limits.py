"""The largest problems and files that are accepted. They are checked before anything of that size is allocated."""

from torchra.errors import require

MAX_ELEMENTS = 128 * 128
MAX_PANELS = 64
MAX_SITES = 256
MAX_TERMINAL_ANTENNAS = 64
MAX_MOVABLE_ELEMENTS = 256
MAX_CHOICES = 10_000
MAX_SUBCARRIERS = 4096
MAX_USERS = 1024
MAX_PATHS = 10_000
MAX_DROPS = 10_000_000
MAX_DROP_TERMS = 1 << 25
MAX_TOTAL_BYTES = 16 << 30
MAX_SCENARIO_BYTES = 256 << 20
MAX_PATTERN_BYTES = 256 << 20
MAX_TABLE_BYTES = 1 << 30
MAX_ARRAY_FILE_BYTES = 8 << 30


def check_size(
    where: str,
    *,
    drops: int,
    users: int,
    elements: int,
    clusters: int = 0,
    paths: int = 0,
    subcarriers: int = 1,
    sites: int = 1,
    antennas: int = 1,
) -> None:
    """Refuses a problem past the limits. Point sources give `clusters`; traced drops give `paths` a user.

    `elements` counts those of all `sites`, and `antennas` those of one user.
    """
    for count, limit, what in (
        (drops, MAX_DROPS, "drops"),
        (users, MAX_USERS, "users in a drop"),
        (sites, MAX_SITES, "sites"),
        (elements, MAX_ELEMENTS, "elements"),
        (clusters, MAX_PATHS, "clusters in a drop"),
        (paths, MAX_PATHS, "paths to a user"),
    ):
        require(count <= limit, f"{where}: {count:,} {what} is over the limit of {limit:,}; use fewer")
    rows = users * antennas
    rays = (rows * paths if paths else rows + clusters) * subcarriers
    receivers = f"{users:,} users" + (f" of {antennas} antennas" if antennas > 1 else "")
    require(
        max(elements, users) * rays <= MAX_DROP_TERMS,
        f"{where}: {elements:,} elements and {receivers} with {rays:,} rays per drop, over all subcarriers, "
        f"is over the limit of {MAX_DROP_TERMS:,} channel terms; use fewer elements, users, paths or subcarriers",
    )
    size = drops * (
        16 * elements * rows * subcarriers
        + 24 * elements
        + users * (48 + 56 * paths * sites + 8 * clusters)
        + 32 * clusters
    )
    require(
        size <= MAX_TOTAL_BYTES,
        f"{where}: {drops:,} drops of this size and their solution take {size / 2**30:.0f} GiB, over the limit of "
        f"{MAX_TOTAL_BYTES >> 30} GiB; split them into several runs",
    )
