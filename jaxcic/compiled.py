"""Programs that a later process need not trace again.

JAX's own cache spares compilation, but only after the function has been traced and lowered, which takes about
as long. Where that cache has a folder, the lowered program is kept beside it, through `jax.export`.
"""

import hashlib
import sys
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax import export

from jaxcic.errors import InputError
from jaxcic.output import whole_file

_DIGEST_BYTES = 32
# On a CPU these save much of the time to compile our many small kernels, which run as fast. Not every XLA
# knows the first, so they are dropped from the front until it takes them.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
_compiled: set[Hashable] = set()


def stored(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for calls from the host. The first argument is static, and the result is plain tuples.

    The static argument and the structure of the rest must be told apart by their `repr`.
    """

    @wraps(function)
    def program(static: Any, *arguments: Any) -> Any:
        if (folder := _folder()) is None:
            return function(static, *arguments)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(jax.typeof, leaves)]
        key = repr((function.__qualname__, static, tree, shapes, jax.default_backend(), _sources()))
        path = Path(folder, "traced", hashlib.sha256(key.encode()).hexdigest())
        if (exported := _read(path)) is None:
            flat = jax.jit(lambda *leaves: function(static, *jax.tree.unflatten(tree, leaves)))
            data = bytes(export.export(flat)(*shapes).serialize())
            _write(path, data)
            # The same bytes as a later process will read, so that it finds what this one compiles.
            exported = export.deserialize(bytearray(data))
        return exported.call(*leaves)

    # Choosing the options starts JAX's backend, which an import must not do.
    jitted = cache(lambda: jax.jit(program, static_argnums=0, compiler_options=_quick_options()))
    return wraps(function)(lambda *arguments: jitted()(*arguments))


@contextmanager
def compiling(kind: Hashable, idle_call: Callable[[], object]) -> Iterator[None]:
    """For a new `kind`, make the call in a thread, so that it compiles while the block compiles its own."""
    if kind in _compiled:
        yield
        return
    _compiled.add(kind)
    # Here, or each thread would try them out.
    _quick_options()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(jax.enable_x64(True)(idle_call))
        yield


def as_results(arrays: Any) -> Any:
    """Placed as a `stored` function's results are. A program compiles anew for arguments placed otherwise."""
    return arrays if _folder() is None else jax.device_put(arrays, jax.devices()[0])


def _folder() -> str | None:
    """That of JAX's cache, if it is local. A stored program is for the default backend alone."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    usable = settings["jax_enable_compilation_cache"] and settings["jax_default_device"] is None
    return folder if usable and folder and "://" not in folder else None


@cache
def _quick_options() -> dict[str, Any]:
    options: list[tuple[str, Any]] = list(_QUICK.items()) if jax.default_backend() == "cpu" else []
    while options:
        try:
            jax.jit(lambda: None).lower().compile(dict(options))
            break
        except (jax.errors.JaxRuntimeError, ValueError):
            del options[0]
    return dict(options)


@cache
def _sources() -> str:
    """Changes with anything that a trace depends on."""
    digest, package = hashlib.sha256(sys.version.encode()), Path(__file__).parent
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    for name in ("jax", "jaxlib", "numpy", "numpyro", "optax"):
        digest.update(version(name).encode())
    return digest.hexdigest()


def _read(path: Path) -> export.Exported | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    data = content[_DIGEST_BYTES:]
    intact = hashlib.sha256(data).digest() == content[:_DIGEST_BYTES]
    return export.deserialize(bytearray(data)) if intact else None


def _write(path: Path, data: bytes) -> None:
    with suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with whole_file(path) as scratch:
            scratch.write_bytes(hashlib.sha256(data).digest() + data)
