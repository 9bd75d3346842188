"""How much input is accepted. Each limit is far above what recordings and configs really need."""

FILE_BYTES = 16 * 2**30  # also after decompression
LINE_CHARACTERS = 2**20
COLUMNS = 10_000
HEADER_LINES = 1_000
FOLDER_FILES = 1_000
CONFIG_BYTES = 4 * 2**20
DOCUMENT_BYTES = 256 * 2**20
NESTING = 32


def check_size(name: object, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{name} holds more than the limit of {limit / 2**20:,.0f} MiB")


def check_columns(name: object, count: int) -> None:
    if count > COLUMNS:
        raise ValueError(f"{name} has {count:,} columns, above the limit of {COLUMNS:,}")
