"""Replace one of JAX's functions for the calling thread alone, and only within a scope."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class Override:
    """Has `module.name` call `replacement(original, *args)` in each thread that asks for it."""

    def __init__(
        self, module: ModuleType | type, name: str, replacement: Callable[..., Any]
    ) -> None:
        self._module, self._name, self._replacement = module, name, replacement
        self._original = getattr(module, name)
        self._lock, self._this_thread = threading.Lock(), threading.local()
        self._open_scopes = 0

    def _call(self, *args: Any, **kwargs: Any) -> Any:
        if getattr(self._this_thread, "active", False):
            return self._replacement(self._original, *args, **kwargs)
        return self._original(*args, **kwargs)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Apply it to the calling thread. The last scope to close puts JAX's function back."""
        was_active = getattr(self._this_thread, "active", False)
        with self._lock:
            self._open_scopes += 1
            setattr(self._module, self._name, lambda *args, **kwargs: self._call(*args, **kwargs))
        self._this_thread.active = True
        try:
            yield
        finally:
            self._this_thread.active = was_active
            with self._lock:
                self._open_scopes -= 1
                if not self._open_scopes:
                    setattr(self._module, self._name, self._original)
