"""A program written against an earlier release must keep working."""

import inspect

import interface
import pytest

import omega_jax as oj


def test_nothing_that_was_released_has_changed():
    for record in interface.records():
        assert not interface.breaks(record, interface.current())


def test_every_addition_is_recorded():
    assert interface.current() == interface.recorded(), "run python tests/interface.py"


def test_the_reference_lists_just_what_is_exported():
    exported = set()
    for name in oj.__all__:
        item = getattr(oj, name)
        exported |= {f"{name}.{inner}" for inner in item.__all__} if inspect.ismodule(item) else {name}
    assert exported == interface.documented().keys()


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        ("(a, b=1, *, c=2, d=3)", True),
        ("(a=0, b=1, c=2)", True),
        ("(a, b=1)", False),
        ("(a, b=5, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(x, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("gone", False),
    ],
)
def test_a_break_is_told_from_an_addition(new, is_kept):
    assert interface.keeps("(a, b=1, *, c=2)", new) == is_kept
