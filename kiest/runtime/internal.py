"""Methods that kiest's own classes call on one another, and that users need not see."""

from abc import ABCMeta
from typing import TypeVar

Method = TypeVar("Method")


def internal(method: Method) -> Method:
    """Keep a method, and every override of it, out of ``help()`` and the reference.

    It can still be called. Such methods take or return types that are not public.
    """
    vars(method)["is_internal"] = True
    return method


def internal_names(cls: type) -> set[str]:
    """Return the names of the methods that a class or any of its bases has marked ``internal``."""
    names = set()
    for base in cls.__mro__:
        for name, member in vars(base).items():
            if getattr(member, "is_internal", False) is True:
                names.add(name)
    return names


class HidesInternalMethods(ABCMeta):
    """The metaclass that leaves internal methods out of ``dir``, from which ``help`` is made."""

    def __dir__(cls) -> list[str]:
        hidden = internal_names(cls)
        return [name for name in super().__dir__() if name not in hidden]
