"""Sizes that are refused before any memory is taken."""

MOST_ASKS = 100_000
MOST_CANDIDATES = 200_000
MOST_COLUMNS = 2_000
MOST_CELLS = 200_000_000


def require_room(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise ValueError(
            f"the model may have {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells, got "
            f"{columns:,} columns for {rows:,} rows; use simpler terms, or fewer factors or levels"
        )


def require_columns(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"the model may have {MOST_COLUMNS:,} columns, got {columns:,}; "
            "use fewer factors or levels"
        )
