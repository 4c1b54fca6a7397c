"""Every public name explains itself, and its examples run."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import cosim

PUBLIC = {name: getattr(cosim, name) for name in cosim.__all__}
MEMBERS = {
    f"{name}.{member}": value
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for member, value in vars(owner).items()
    if not member.startswith("_") or member == "__call__"
}
CALLABLE = {name: value for name, value in (PUBLIC | MEMBERS).items() if callable(value)}
NOT_MADE_BY_USERS = ("Result", "Step", "State", "EstimationModel")


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_a_docstring_has_each_parameter_what_is_returned_and_an_example(name):
    value = (PUBLIC | MEMBERS)[name]
    text = inspect.cleandoc(value.__doc__)
    assert not re.search(r"(?<![-\w])--[a-z]", text)
    if name not in CALLABLE:
        return
    assert "\nExamples\n--------\n" in text
    if name.endswith("Error") or name in NOT_MADE_BY_USERS:
        return
    signature = inspect.signature(value)
    explained = re.findall(r"^(\w+) : .+\n    \S", text, re.MULTILINE)
    assert explained == [each for each in signature.parameters if each != "self"]
    assert ("\nReturns\n-------\n" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", CALLABLE)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"cosim": cosim, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(CALLABLE[name].__doc__, names, name, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(
        example, out=said.append
    )
    assert tried and not failed, "".join(said)
