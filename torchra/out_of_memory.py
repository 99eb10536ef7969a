"""Recognizing the errors which mean that the memory has run out."""

import errno

# torch has no exception of its own for the CPU's memory, and raises a RuntimeError for a GPU's too.
_TORCH_MESSAGES = ("DefaultCPUAllocator", "bad_alloc", "bad allocation", "out of memory")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return type(error).__name__ == "OutOfMemoryError" or any(text in str(error) for text in _TORCH_MESSAGES)
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
