"""Give the reference the docstrings that `help` shows, whose parameters are added on import."""

import inspect

import griffe

import cosim


class DocstringsAsImported(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in cosim.__all__:
            text = inspect.getdoc(getattr(cosim, name))
            pkg[name].final_target.docstring.value = text
