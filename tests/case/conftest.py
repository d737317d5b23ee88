import pytest

from mpet_app.case import load_case
from mpet_app.errors import InputError


@pytest.fixture
def base():
    return {
        "mesh": {"box": {"size": [1, 1], "cells": [2, 2]}},
        "solid": {"E": 1000, "nu": 0.25},
        "networks": {"csf": {"conductivity": 1e-9}, "venous": {"conductivity": 1e-7}},
        "boundaries": {"left": {"displacement": [0, 0]}},
        "time": {"dt": 0.5, "end": 2},
    }


@pytest.fixture
def refusal():
    """The message with which `load_case` refuses its arguments."""

    def refusal(*arguments, **options):
        with pytest.raises(InputError) as raised:
            load_case(*arguments, **options)
        assert "\n" not in str(raised.value)
        return str(raised.value)

    return refusal
