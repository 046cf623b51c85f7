"""How a `Ridge` keeps its state through whatever torch does to a module.

All state is in buffers, and nothing derived from them is cached, so code that writes to buffers,
such as weight averaging, takes effect. A tensor that was handed out never changes: an update
replaces the buffers with new tensors. An update with an index writes in place, so as not to copy
the other problems, but only to copies that it made itself and that nobody has been given since.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchband._base import checks, labelled
from torchband._estimation import ranks, stored
from torchband._estimation.indexed import update_in_place
from torchband._estimation.settings import Settings
from torchband._estimation.statistics import SufficientStatistics
from torchband._estimation.updating import updated

# State that was made in inference mode could never again take part in a gradient.
ordinary_tensors = torch.inference_mode(False)
# The buffers for the rows since the last `all_reduce`, by their fields in a `SufficientStatistics`.
_UNSHARED = {
    field: f"unshared_{field}" for field in SufficientStatistics._fields if field != "ridge_factor"
}


class StatisticsModule(nn.Module):
    """A `SufficientStatistics` in float64, with its settings and its record of `all_reduce`."""

    _buffers: dict[str, Tensor]  # type: ignore[assignment]  # none of them is None
    _may_overwrite = False

    @ordinary_tensors
    def __init__(self, settings: Settings, device: torch.device) -> None:
        super().__init__()
        self._settings = settings
        self._has_reduced = False
        self._kept: dict[str, Tensor] | None = None
        self._result_device: torch.device | None = None
        zeros = torch.zeros(settings.batch_shape, dtype=torch.float64, device=device)
        # Not by register_buffer, which refuses `count`, the name of a property.
        self._buffers.update(SufficientStatistics.empty(settings.regularizer, zeros)._asdict())
        self._record(ranks.Reduction())
        self.register_buffer("owner", zeros.new_zeros(()), persistent=False)
        self.register_state_dict_pre_hook(_before_saving)
        self.register_state_dict_post_hook(_after_saving)
        self.register_load_state_dict_pre_hook(_before_loading)
        self.register_load_state_dict_post_hook(_after_loading)

    def named_modules(self, *arguments: Any, **options: Any) -> Iterator[tuple[str, nn.Module]]:
        # DistributedDataParallel calls this just before it overwrites the buffers with rank 0's.
        # A copy keeps this rank's rows, and the buffer `owner` shows whether that has happened.
        rank = None if torch.compiler.is_compiling() else ranks.rank_among_several()
        if rank is not None:
            self._keep_copy(rank)
        return super().named_modules(*arguments, **options)

    @property
    def _state(self) -> dict[str, Tensor]:
        """This rank's own buffers, with no read from the device."""
        if self._kept is None:
            return self._buffers
        own = ranks.is_own(self._buffers, self._kept)
        return {key: self._buffers[key].where(own, kept) for key, kept in self._kept.items()}

    @property
    def _statistics(self) -> SufficientStatistics:
        self._lend()
        return _statistics_in(self._state)

    def _lend(self) -> None:
        """Note that others may now hold the buffers."""
        if self._may_overwrite:
            self._may_overwrite = False

    def _writable_statistics(self) -> SufficientStatistics:
        """The buffers, after replacing them with copies if others may hold them."""
        if not self._may_overwrite or self._kept is not None:
            self._store(self._statistics.clone())
            self._may_overwrite = True
        return _statistics_in(self._buffers)

    @property
    def _unshared(self) -> SufficientStatistics:
        """The rows since the last `all_reduce`. Its `ridge_factor` is a stand-in."""
        state = self._state
        return self._statistics._replace(**{field: state[key] for field, key in _UNSHARED.items()})

    def _update(self, x: Any, y: Any, weight: Any, index: Any) -> None:
        settings = self._settings
        x = labelled.in_order("x", x, settings.feature_names)
        if labelled.has_row_labels(x):
            labelled.warn_of_reordered_rows(x=x, y=y, weight=weight, index=index)
        unshared = None
        if index is None:
            statistics = updated(self._statistics, settings, x, y, weight)
            if self._has_reduced:
                unshared = updated(self._unshared, settings, x, y, weight)
        else:
            if self._has_reduced:
                unshared = self._unshared.clone()
                update_in_place(unshared, settings, x, y, weight, index)
            statistics = self._writable_statistics()
            update_in_place(statistics, settings, x, y, weight, index)
        self._store(statistics, unshared)
        if settings.feature_names is None and (names := labelled.column_names(x)):
            self._settings = settings.named(names)

    def _store(
        self, statistics: SufficientStatistics, unshared: SufficientStatistics | None = None
    ) -> None:
        self._replace(zip(statistics._fields, statistics, strict=True))
        if unshared is not None:
            self._replace((key, getattr(unshared, field)) for field, key in _UNSHARED.items())

    def _replace(self, buffers: Iterable[tuple[str, Tensor]]) -> None:
        if self._kept is not None:
            self._buffers.update(self._state)
            self._kept = None
        self._buffers.update(buffers)

    def _record(self, reduction: ranks.Reduction) -> None:
        """Note that all rows so far are shared."""
        for field, key in _UNSHARED.items():
            self._buffers[key] = torch.zeros_like(self._buffers[field])
        self._buffers["reduction"] = self._buffers["max_weight"].new_tensor(reduction)
        self._has_reduced = bool(reduction.latest)

    def _result(self, value: Tensor) -> Tensor:
        return value.to(self._settings.dtype).to(device=self._result_device)

    @ordinary_tensors
    def _keep_copy(self, rank: int) -> None:
        self._reclaim()
        self._buffers["owner"].fill_(rank)
        self._kept = {key: buffer.clone() for key, buffer in self._buffers.items()}

    def _reclaim(self) -> None:
        """Undo any overwriting by another rank."""
        if self._kept is not None and not checks.holds(ranks.is_own(self._buffers, self._kept)):
            self._buffers.update(self._kept)
        self._kept = None

    @ordinary_tensors
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        settings, count = self._settings, self._buffers["count"]
        probe = fn(torch.empty(0, dtype=settings.dtype, device=self._result_device or count.device))
        dtype = checks.float_dtype("a Ridge's dtype", probe.dtype)
        self._reclaim()
        # Apple's GPUs have no float64, so only results go there.
        self._result_device = probe.device if probe.device.type == "mps" else None
        device = torch.device("cpu") if self._result_device else probe.device

        def keeping_dtype(buffer: Tensor) -> Tensor:
            if self._result_device is None and (moved := fn(buffer)).dtype == buffer.dtype:
                return moved
            return buffer.to(device)

        super()._apply(keeping_dtype, recurse)
        self._settings = replace(settings, dtype=dtype)
        self._place_regularizer()
        return self

    def _place_regularizer(self) -> None:
        """Cache the regularizer's rows on the state's device, and on no other."""
        regularizer = replace(self._settings.regularizer)
        regularizer.rows(self._buffers["data_factor"])
        self._settings = replace(self._settings, regularizer=regularizer)


def _statistics_in(state: dict[str, Tensor]) -> SufficientStatistics:
    return SufficientStatistics(*[state[field] for field in SufficientStatistics._fields])


@ordinary_tensors
def _before_saving(module: StatisticsModule, *_: Any) -> None:
    module._reclaim()
    module._lend()
    # safetensors takes no other layout.
    module._buffers.update({key: buffer.contiguous() for key, buffer in module._buffers.items()})


def _after_saving(module: StatisticsModule, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key, tensor in stored.settings_as_tensors(module._settings).items():
        state[prefix + key] = tensor.to(module._buffers["count"].device)


@ordinary_tensors
def _before_loading(module: StatisticsModule, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Refuse before anything is copied: torch would load the entries that fit, and then raise."""
    buffers = {key: buffer for key, buffer in module._buffers.items() if key != "owner"}
    keys = [*buffers, *stored.settings_as_tensors(module._settings), "_extra_state"]
    given = {key: state[prefix + key] for key in keys if prefix + key in state}
    if not given:
        return  # a parent's state without this module; `strict` decides
    values, module._settings = stored.read(given, buffers, module._settings)
    for key in given:
        del state[prefix + key]
    state.update({prefix + key: value for key, value in values.items()})
    # Loading copies in place, which must not reach tensors that were handed out earlier.
    module._buffers.update({key: torch.empty_like(buffer) for key, buffer in buffers.items()})
    module._kept = None


@ordinary_tensors
def _after_loading(module: StatisticsModule, *_: Any) -> None:
    module._reclaim()
    module._lend()
    reduction = module._buffers["reduction"]
    module._has_reduced = not checks.holds(reduction == 0)
    module._buffers["owner"] = reduction.new_zeros(())  # with assign=True the device may be new
    module._place_regularizer()
