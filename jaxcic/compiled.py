"""A cache on disk of traced JAX programs, so that a later process starts sooner.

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

from jaxcic import sources
from jaxcic.errors import InputError
from jaxcic.output import whole_file

_DIGEST_BYTES = 32  # A stored file begins with the SHA-256 checksum of the rest.
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax")
# On a CPU these shorten the compilation of our many small kernels, without slowing them. Not every version of
# XLA, JAX's compiler, knows the first, so options are dropped from the front until it accepts the rest.
_FAST_COMPILE_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
_compiled: set[Hashable] = set()


def stored(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit` for calls from untraced code, but keep the traced program on disk.

    The first argument is static, and the result must be plain tuples. The `repr` of the static argument and
    of the other arguments' pytree structure names the file, so it must show all that affects the trace.
    """

    @wraps(function)
    def program(static: Any, *arguments: Any) -> Any:
        # If jaxcic's files changed after import, the loaded code may be old or new, so nothing is stored.
        if (folder := _folder()) is None or not sources.AT_IMPORT or sources.on_disk() != sources.AT_IMPORT:
            return function(static, *arguments)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(jax.typeof, leaves)]
        path = _path(folder, repr((function.__qualname__, static, tree, shapes)))
        if (exported := _read(path)) is None:
            flat = jax.jit(lambda *leaves: function(static, *jax.tree.unflatten(tree, leaves)))
            data = bytes(export.export(flat)(*shapes).serialize())
            _write(path, data)
            # Run the deserialised program, as a later process will, so that both share JAX's cache entry.
            exported = export.deserialize(bytearray(data))
        return exported.call(*leaves)

    # Choosing the options starts JAX's backend, which an import must not do.
    jitted = cache(lambda: jax.jit(program, static_argnums=0, compiler_options=_accepted_options()))
    return wraps(function)(lambda *arguments: jitted()(*arguments))


@contextmanager
def compiling(kind: Hashable, idle_call: Callable[[], object]) -> Iterator[None]:
    """Run `idle_call`, a call made only to compile its function, in a thread while the `with` block runs.

    `kind` identifies the program, usually by its arguments' shapes, so that each is compiled only once.
    """
    if kind in _compiled:
        yield
        return
    _compiled.add(kind)
    # Chosen here, so that the two threads do not both test the options.
    _accepted_options()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(jax.enable_x64(True)(idle_call))
        yield


def as_results(arrays: Any) -> Any:
    """Place dummy arrays on the device as `stored` results are, so that JAX compiles once for both kinds."""
    return arrays if _folder() is None else jax.device_put(arrays, jax.devices()[0])


def _folder() -> str | None:
    """Return the folder of JAX's cache if it is local, and no device or mesh of devices has been chosen."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    usable = settings["jax_enable_compilation_cache"] and settings["jax_default_device"] is None
    usable = usable and jax.sharding.get_abstract_mesh().empty
    return folder if usable and folder and "://" not in folder else None


@cache
def _accepted_options() -> dict[str, Any]:
    options: list[Any] = list(_FAST_COMPILE_OPTIONS.items()) if jax.default_backend() == "cpu" else []
    while options:
        try:
            jax.jit(lambda: None).lower().compile(dict(options))
            break
        except (jax.errors.JaxRuntimeError, ValueError):
            del options[0]
    return dict(options)


def _path(folder: str, call: str) -> Path:
    """Return the file for a call's program, named by a hash of everything that its trace depends on."""
    # An imported library gives its own version, since the installed one may have been upgraded since.
    versions = [getattr(sys.modules.get(name), "__version__", None) or version(name) for name in _LIBRARIES]
    settings = sorted(jax.config.values.items())
    key = repr((call, sources.AT_IMPORT, sys.version, versions, jax.default_backend(), settings))
    return Path(folder, "traced", hashlib.sha256(key.encode()).hexdigest())


def _read(path: Path) -> export.Exported | None:
    """Return the stored program, or None if the file is missing or fails its checksum."""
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
