"""Newton's method kept inside a bracket. The caller owns the loop, because a function passed in is never cached."""

from mcengine.kernels.compile import inline


@inline
def narrowed(point: float, value: float, low: float, high: float) -> tuple[float, float]:
    """The bracket of a falling function's root, once its value at `point` is known."""
    return (point, high) if value > 0.0 else (low, point)


@inline
def safe_step(point: float, value: float, slope: float, low: float, high: float, reach: float) -> float:
    """The step toward the root of a falling function: Newton's, at most `reach`, or else half way to the bracket."""
    step = -value / slope
    if not (slope < 0.0 and abs(step) <= reach):
        step = reach if value > 0.0 else -reach
    if step > 0.0 and point + step >= high:
        return 0.5 * (high - point)
    if step < 0.0 and point + step <= low:
        return 0.5 * (low - point)
    return step
