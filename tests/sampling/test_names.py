import importlib.util

import pytest

import smc.learning


@pytest.mark.parametrize("package", [smc.sampling, smc.learning])
def test_a_function_is_not_hidden_by_the_module_of_its_name(package):
    shared = [name for name in package.__all__ if importlib.util.find_spec(f"{package.__name__}.{name}")]
    assert shared
    for name in shared:
        assert getattr(importlib.import_module(f"{package.__name__}.{name}"), name) is getattr(package, name)
