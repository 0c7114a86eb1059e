"""TensorFlow, imported only once it is needed, because that takes many seconds."""

import os
import sys
from importlib import import_module
from typing import Any


def is_tensor(x: Any) -> bool:
    """Tell whether `x` is a TensorFlow tensor or variable, without importing TensorFlow."""
    return "tensorflow" in sys.modules and sys.modules["tensorflow"].is_tensor(x)


def tensorflow() -> Any:
    """Import TensorFlow without its start-up messages. Set TF_CPP_MIN_LOG_LEVEL to see them."""
    if "tensorflow" in sys.modules or "TF_CPP_MIN_LOG_LEVEL" in os.environ:
        return import_module("tensorflow")
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # Its C++ code writes some lines straight to the descriptor, whatever the level.
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), 2)
        module = import_module("tensorflow")
        module.config.list_physical_devices()  # The search for a GPU prints messages too.
        return module
    finally:
        os.dup2(saved, 2)
        os.close(saved)
