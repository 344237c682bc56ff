"""One file per model: parameters in, a precision on a fixed pattern out.

Start at ``base``. A ``Family`` turns parameters into a ``Precision``, and ``density`` turns any of
those into a log-density. ``parameters`` reads what users give.

``matern`` builds on the ``operator`` K, which has options for ``anisotropy``, a ``barrier`` and the
``boundary``, and stays accurate at long ranges by being ``anchored``. ``driven`` raises its order,
``fractional`` and ``rational`` give the orders in between, ``variance`` sets the scale, and
``zero_integral`` adds a constraint.

``areal`` and ``smooth`` are ``intrinsic``, and ``leroux`` is the proper model for areas.
``diffusion`` has its determinant in ``diffusion_logdet``, and draws in ``levels``. ``given`` is the
user's own matrix, which may be ``singular``.

``product`` takes any family over another: over a process in ``time``, whose ``gaps`` may be uneven,
over ``correlated`` responses, or over a second field.
"""
