"""Give XLA, for one compilation, a setting that `compiler_options` cannot express."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax._src import compiler

from gbfilter.compat.overrides import Override

# JAX 0.10 runs a loop one operation at a time if its step touches more bytes than this.
_NAME, _BYTES = b"xla_cpu_small_while_loop_byte_threshold", b"65536"


def _field(tag: bytes, content: bytes) -> bytes:
    """A protocol buffer's field of under 128 bytes."""
    return tag + bytes([len(content)]) + content


# The path is `executable_build_options.debug_options.xla_backend_extra_options[name]`. That is a
# map, which JAX gives no way to set. But protocol buffers merge when they are laid end to end.
_ENTRY = _field(b"\x0a", _NAME) + _field(b"\x12", _BYTES)
_SETTING = _field(b"\x1a", _field(b"\x1a", _field(b"\xa2\x1f", _ENTRY)))


def _with_setting(original: Any, *args: Any, **kwargs: Any) -> Any:
    options = original(*args, **kwargs)
    return type(options).ParseFromString(options.SerializeAsString() + _SETTING)


_override = Override(compiler, "get_compile_options", _with_setting)


def whole_loops() -> AbstractContextManager[None]:
    """A scope in which XLA compiles a loop with a small step into one native loop.

    Later versions of JAX do so by default. The user's own compilations are not affected. The
    public hint `xla_cpu_small_call` is no substitute: XLA then aborts the process on some models,
    such as an ARMA process with a gap.
    """
    return _override.scope() if jax.__version_info__ < (0, 11) else nullcontext()
