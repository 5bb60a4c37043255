"""The barrier f(s) = −log ψ(s) − Σ cᵢ log sᵢ of one exponential or power cone, and its derivatives.

A power cone has the exponent 0 < p < 1, ψ = x^2p y^2(1−p) − z² and c = (1 − p, p, 0).
The exponential cone goes by p = 0. It has ψ = y log(z/y) − x and c = (0, 1, 1).
"""

import math

from ...runtime.jit import kernel

Triple = tuple[float, float, float]

_MOST_NEWTON_STEPS = 50
_LAST_NEWTON_STEP = 1e-8  # relative; the error that it leaves is its square
_LEAST_ENTRY = 1e-100  # in place of a zero, whose logarithm is needed


@kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def mix(share: float, a: Triple, other: float, b: Triple) -> Triple:
    """share a + other b"""
    return share * a[0] + other * b[0], share * a[1] + other * b[1], share * a[2] + other * b[2]


@kernel
def _mean(p: float, x: float, y: float) -> float:
    return y * math.exp(p * math.log(x / y))


@kernel
def is_inside(p: float, v: Triple, dual: bool) -> bool:
    """Whether v is in the interior of the cone, or of its dual."""
    x, y, z = v
    if p:
        return x > 0 and y > 0 and (_mean(p, x / p, y / (1 - p)) if dual else _mean(p, x, y)) > abs(z)
    if dual:
        x, y = x - y, -x
    return y > 0 and z > 0 and y * math.log(z / y) > x


@kernel
def slopes(p: float, s: Triple) -> tuple[Triple, Triple, float]:
    """The steep part ∇ψ/ψ and the mild part c/s of −∇f, and ψ."""
    x, y, z = s
    if p:
        mean = _mean(p, x, y)
        psi = (mean - z) * (mean + z)
        rate = 2 * mean * mean / psi
        return (rate * p / x, rate * (1 - p) / y, -2 * z / psi), ((1 - p) / x, p / y, 0.0), psi
    log = math.log(z / y)
    psi = y * log - x
    return (-1 / psi, (log - 1) / psi, y / z / psi), (0.0, 1 / y, 1 / z), psi


@kernel
def _psi_bend(p: float, s: Triple, psi: float, u: Triple) -> Triple:
    """∇²ψ u"""
    x, y, z = s
    if p:
        a, b, square = 2 * p, 2 - 2 * p, psi + z * z
        rate = a * u[0] / x + b * u[1] / y
        return square * a / x * (rate - u[0] / x), square * b / y * (rate - u[1] / y), -2 * u[2]
    rate = u[2] / z - u[1] / y
    return 0.0, rate, -y / z * rate


@kernel
def flat_curvature(p: float, s: Triple, mild: Triple, psi: float, u: Triple, v: Triple) -> float:
    """∇²f[u, v] for u and v orthogonal to ∇f. There the steep part equals the mild one, which cancels nothing."""
    logs = mild[1] / s[1] * u[1] * v[1] + (
        mild[0] / s[0] * u[0] * v[0] if p else mild[2] / s[2] * u[2] * v[2]
    )
    return dot(mild, u) * dot(mild, v) + logs - dot(v, _psi_bend(p, s, psi, u)) / psi


@kernel
def third_derivative(p: float, s: Triple, u: Triple, v: Triple) -> Triple:
    """∇³f[u, v]"""
    x, y, z = s
    steep, mild, psi = slopes(p, s)
    if p:
        a, b, u0, u1, v0, v1 = 2 * p, 2 - 2 * p, u[0] / x, u[1] / y, v[0] / x, v[1] / y
        along_u, along_v, square = a * u0 + b * u1, a * v0 + b * v1, psi + z * z
        both = along_u * along_v - a * u0 * v0 - b * u1 * v1
        of_psi = (
            square * a / x * (both - along_v * u0 - along_u * v0 + 2 * u0 * v0),
            square * b / y * (both - along_v * u1 - along_u * v1 + 2 * u1 * v1),
            0.0,
        )
        of_logs = mild[0] * u0 * v0, mild[1] * u1 * v1, 0.0
    else:
        u1, u2, v1, v2 = u[1] / y, u[2] / z, v[1] / y, v[2] / z
        of_psi = 0.0, u1 * v1 - u2 * v2, y / z * (2 * u2 * v2 - u1 * v2 - u2 * v1)
        of_logs = 0.0, mild[1] * u1 * v1, mild[2] * u2 * v2
    on_u, on_v, bend = dot(steep, u), dot(steep, v), _psi_bend(p, s, psi, u)
    bends = mix(on_v / psi, bend, on_u / psi, _psi_bend(p, s, psi, v))
    return mix(
        1.0,
        mix(dot(v, bend) / psi - 2 * on_u * on_v, steep, 1.0, bends),
        -1.0,
        mix(1 / psi, of_psi, 2.0, of_logs),
    )


@kernel
def shadow(p: float, lam: Triple) -> Triple:
    """The point at which −∇f is `lam`. Each equation is monotone and bends one way, so Newton needs no safeguard."""
    a, b, c = lam
    if p:
        q = 1 - p
        margin = 2 * math.log(_mean(p, a / p, b / q) / max(abs(c), _LEAST_ENTRY))
        r = 1 / math.expm1(margin)  # z²/ψ
        for _ in range(_MOST_NEWTON_STEPS):
            first, second = (1 + p) / (2 * p * r), (1 + q) / (2 * q * r)
            value = 2 * (p * math.log1p(first) + q * math.log1p(second)) - math.log1p(1 / r) - margin
            step = value / (2 * (p * first / (1 + first) + q * second / (1 + second)) - 1 / (1 + r))
            r *= math.exp(step)
            if not abs(step) > _LAST_NEWTON_STEP:
                break
        x, y = (2 * p * r + 1 + p) / a, (2 * q * r + 1 + q) / b
        return x, y, -c * _mean(p, x, y) ** 2 / (2 + 2 * r)
    margin = 1 - b / a + math.log(-c / a)
    r = margin / 2  # ψ/y
    for _ in range(_MOST_NEWTON_STEPS):
        step = (margin - r - math.log1p(r)) * (1 + r) / (2 + r)
        r += step
        if not abs(step) > _LAST_NEWTON_STEP * r:
            break
    y = -1 / (a * r)
    z = (1 - a * y) / c
    return y * math.log(z / y) + 1 / a, y, z
