"""Work out a fact about a jaxpr only once.

JAX gives the same jaxpr for each call of a jitted function. So a sweep that is run again meets few new ones.
"""

import functools
import weakref
from typing import Any, cast

from jax.extend import core

from lpa_jax._jax import F


def remembered(function: F) -> F:
    """Like `functools.cache` for a function of a jaxpr, but it keeps no jaxpr or array alive."""
    facts: weakref.WeakKeyDictionary[core.Jaxpr, dict[Any, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def call(jaxpr: core.Jaxpr, *more: Any) -> Any:
        known = facts.setdefault(jaxpr, {})
        if more not in known:
            known[more] = function(jaxpr, *more)
        return known[more]

    return cast(F, call)
