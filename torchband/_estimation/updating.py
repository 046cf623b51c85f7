"""A ridge regression's statistics after more rows, with the input checked."""

from torchband._base import checks
from torchband._estimation import one_row
from torchband._estimation.rows import NewRows, require_valid_values
from torchband._estimation.settings import Settings
from torchband._estimation.statistics import SufficientStatistics


def updated(
    statistics: SufficientStatistics,
    settings: Settings,
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    weight: checks.ArrayLike | None = None,
) -> SufficientStatistics:
    """The arguments are those of `Ridge.update`, with the columns of x in order."""
    if not settings.batch_shape and settings.forgetting == 1:
        result = one_row.updated(statistics, x, y, weight, settings.dtype)
        if result is not None:
            return result
    rows = NewRows.read(x, y, weight, settings.batch_shape, settings.dim)
    result = statistics.with_rows(rows, settings.regularizer, settings.forgetting)
    # Any bad value shows in the result, so good ones cost a single read from the device.
    if rows.size == 0 or not result.fits(settings.dtype):
        require_valid_values(x, y, weight, settings.dtype)
        result.require_finite(settings.dtype)
    return result
