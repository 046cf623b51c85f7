"""The fused engine's random numbers, logarithm and disk cache, and when it steps aside."""

import ast
import runpy
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import torchband as tb
from torchband._base.jit import CachedFunction
from torchband._simulation.fused import engine, lanes, logarithm, normals, streams
from torchband._simulation.request import checked_job
from torchband._simulation.streams import Streams

SMALL = {"bandit": tb.LinearBandit(2), "policy": tb.Thompson(), "rounds": 9, "trials": 5}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("span", [range(1024), range(64, 192), range(960, 3136)], ids=str)
def test_the_kernel_draws_torchs_normals(span, dtype):
    """Bit for bit wherever the engine would use them, and to rounding on any processor."""
    job = checked_job(**SMALL | {"rounds": 300, "trials": 4000}, seed=5, dtype=dtype)
    tolerance = 0 if streams.kernel_draws_as_torch(dtype) else 1e-5
    ours = list(streams.KernelStreams(job, span).rounds(77))
    theirs = list(Streams(job, span).rounds(77))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)


def test_torchs_generator_serves_where_the_streams_differ(monkeypatch):
    expected = tb.simulate(**SMALL, engine="fused")
    seeded = streams._seeded
    monkeypatch.setattr(streams, "_seeded", lambda seed: seeded(seed + 1))
    monkeypatch.setattr(engine, "kernel_draws_as_torch", streams.kernel_draws_as_torch.__wrapped__)
    assert torch.equal(tb.simulate(**SMALL, engine="fused").estimate, expected.estimate)


def test_the_twister_is_numpys():
    twister = normals.Twister.blank(1024)
    normals.seed(twister.words, 2**32 - 1)
    state = np.random.RandomState(2**32 - 1).get_state()[1]
    assert np.array_equal(twister.words[: len(state)], state)


@numba.njit(**lanes.OPTIONS)
def take_logarithms(array):
    values = lanes.as_lanes(array)
    for i in range(len(values)):
        values[i] = logarithm.log(values[i])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logarithm_is_good_to_the_last_digits(dtype):
    limits = np.finfo(dtype)
    near_one = 1 + np.geomspace(limits.eps / 4, 4, 6400)
    large = limits.max / np.geomspace(1, limits.max / 2, 6400)
    values = np.stack([near_one, large]).astype(dtype).reshape(-1, lanes.WIDTH)
    expected = np.log(values.astype(np.float64))
    take_logarithms(values)
    np.testing.assert_allclose(values, expected, rtol=4 * limits.eps)


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """A folder with a kernel that calls into another file. Returns its result and compilations."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "part.py").write_text("def part(value):\n    return value + 1\n")
    (tmp_path / "whole.py").write_text("def whole(value):\n    return 2 * part(value)\n")

    def start():
        part = numba.njit(runpy.run_path(tmp_path / "part.py")["part"])
        scope = {"__name__": __name__, "part": part}
        source = tmp_path / "whole.py"
        exec(compile(source.read_text(), source, "exec"), scope)
        kernel = CachedFunction(scope["whole"])
        kernel.prepare(1)
        return kernel(1), kernel.compiled.stats.cache_misses.total()

    return start


def test_a_change_to_any_source_compiles_the_kernel_again(start_process, tmp_path):
    assert [start_process(), start_process()] == [(4, 1), (4, 0)]
    (tmp_path / "part.py").write_text("def part(value):\n    return value + 2\n")
    assert [start_process(), start_process()] == [(6, 1), (6, 0)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "checksum"])
def test_a_damaged_cache_is_compiled_again(start_process, tmp_path, suffix):
    start_process()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    assert [start_process(), start_process()] == [(4, 1), (4, 0)]


def test_the_kernel_compiles_where_no_cache_can_be_written(start_process, monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert [start_process(), start_process()] == [(4, 1), (4, 1)]


def test_compiled_code_reads_nothing_outside_the_checksum():
    sealed = ("torchband._simulation.fused", "torchband._base.jit")
    compiled = 0
    for path in Path(lanes.__file__).parent.glob("*.py"):
        source = path.read_text(encoding="utf-8")
        if any(
            mark in source for mark in ("@inlined", "@outlined", "@CachedFunction", "@intrinsic")
        ):
            compiled += 1
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("torchband"):
                    assert node.module.startswith(sealed), path.name
    assert compiled >= 10


@pytest.mark.parametrize(
    ("hinder", "reason"),
    [
        (lambda patch: patch.setitem(sys.modules, "numba", None), "Numba is not installed"),
        (lambda patch: patch.setattr(numba.config, "DISABLE_JIT", 1), "NUMBA_DISABLE_JIT is set"),
        (
            lambda patch: patch.setattr(
                numba, "version_info", numba.version_info._replace(short=(0, 59))
            ),
            r"needs Numba 0\.60 or later",
        ),
    ],
    ids=["missing", "disabled", "old"],
)
def test_without_a_working_numba_auto_takes_the_torch_engine(monkeypatch, hinder, reason):
    hinder(monkeypatch)
    assert tb.simulate(**SMALL).engine == "torch"
    with pytest.raises(ValueError, match=reason):
        tb.simulate(**SMALL, engine="fused")
