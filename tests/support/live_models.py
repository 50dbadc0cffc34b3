"""The model that a live run's policy holds, which `Live.estimates` does not show."""

import jax


def own_estimates(live):
    """The means and the standard errors of the arms, in the regression of the policy's last phase."""
    assert live.converged  # This also brings the state up to date.
    stepper = live._stepper
    phase = stepper._structure.unflatten(stepper._leaves)[1].phases[-1]
    model = getattr(phase, "belief", getattr(phase, "inner", phase))
    return jax.jit(type(model).assess)(model)
