"""A Griffe extension that leaves the methods marked ``internal`` out of the reference."""

from importlib import import_module

from griffe import Class, Extension

from kiest.runtime.internal import internal_names


class HideInternalMethods(Extension):
    def on_class_members(self, *, cls: Class, **_: object) -> None:
        if cls.parent is None or not cls.parent.is_module:
            return
        live_class = getattr(import_module(cls.parent.path), cls.name, None)
        if isinstance(live_class, type):
            for name in internal_names(live_class) & cls.members.keys():
                cls.del_member(name)
