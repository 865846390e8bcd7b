"""Each law written out by hand for one shipped problem, with none of robustctl's machinery or guards.

These are the baselines for the runtime's speed, and a second implementation for the tests.
"""

from collections.abc import Sequence
from math import cos, exp, pi, sin, tanh
from typing import Any

Output = tuple[float, ...]


class Axis:
    """problems/pi-nu-example2-order1.toml, started from a zero state."""

    def __init__(self, gains: dict[str, Any]) -> None:
        self.kp, self.ki, self.ks, self.z = gains["Kp"][0][0], gains["Ki"][0][0][0], gains["Ks"][0], 0.0

    def step(self, *, r: float, y: float, x: Sequence[float]) -> Output:
        e, ks = r - y, self.ks
        u = self.kp * e + self.ki * self.z + ks[0] * x[0] + ks[1] * x[1] + ks[2] * x[2]
        self.z += 0.0005 * e
        return (u,)


class Stage:
    """problems/tv-impc-stage.toml with a constant K, its internal model as a difference equation."""

    def __init__(self, gains: dict[str, Any]) -> None:
        self.gains = (*gains["K"][0], *gains["H"], *gains["L1"], gains["L2"])
        self.k, self.state = 0, (0.0,) * 8

    def step(self, *, r: float, y: float) -> Output:
        K1, K2, H, La, Lb, L2 = self.gains
        yn, carry, old_im, old_term, z, x1, x2, d = self.state
        t, e = self.k * 0.001, y - r
        before, now, after = (1 + 0.5 * sin(2 * pi * s) for s in (t - 0.001, t, t + 0.001))
        alpha1, alpha2 = -1 - now / before, after / now - 1e-6 * after * (-1 + 0.5 * sin(5 * t))
        u_im = ((-1.9404 - alpha1) * yn + old_term - 0.0098 * old_im) / 0.0099
        xb = z + H * e
        u_st = K1 * e + K2 * xb
        u0 = u_im + u_st
        u = u0 - 4.96e-5 * d
        miss = y - 0.0098 * x1 - 0.0099 * x2
        self.k += 1
        self.state = (
            1.9404 * yn + carry + 0.0099 * u0,
            -0.9613 * yn + 0.0098 * u0,
            u_im,
            (0.9613 - alpha2) * yn,
            -alpha2 * e + 0.0098 * u_st - H * (xb - alpha1 * e + 0.0099 * u_st),
            x2 + La * miss,
            -0.9613 * x1 + 1.9404 * x2 + u + 4.96e-5 * d + Lb * miss,
            d + L2 * miss,
        )
        return (u,)


class Cam:
    """problems/drc-ed-cam.toml, started with no error."""

    def __init__(self, gains: dict[str, Any]) -> None:
        k, psi1, psi0, eta = (gains[name] for name in ("k", "psi1", "psi0", "eta"))
        self.gains = 0.4 * (psi0 + k * psi1), 0.4 * k * psi0, 0.4 * (k + psi1), eta / 4, eta * 19 / 56
        self.poles = exp(-0.5), exp(-0.25)
        self.state: tuple[float, ...] = ()

    def step(self, *, r: Sequence[float], y: float, i: float) -> Output:
        (Kp, Ki, Kd, k3, k4), (pv, pa), (x, speed, acceleration) = self.gains, self.poles, r
        phi = 2 * pi / 0.0375 * x
        force = 15 * sin(phi) + 6 * sin(2 * phi + 0.5) + 3 * sin(3 * phi + 1) + 20 * acceleration
        feed = (force + (30 + 6 * exp(-((speed / 0.002) ** 2))) * tanh(2000 * speed) + 30 * speed) / 50
        e0, old_e, v, old_alpha, slope, beta, old_i, x4 = self.state or (0, 0, 0, feed, 0, 0, i, 0)
        e = y - x
        integral, v = e0 + 0.00025 * e, pv * v + (1 - pv) * (e - old_e) / 0.00025
        alpha = feed - Ki * integral - Kp * e - Kd * v
        slope = pa * slope + (1 - pa) * (alpha - old_alpha) / 0.00025
        beta, x4 = (7 * beta + 8 * (alpha - old_alpha)) / 9, (7 * x4 + 8 * (i - old_i)) / 9
        u = alpha + (slope - 600 * beta) / 160 - k3 * (i - alpha) - k4 * (x4 - beta)
        if abs(u) > 12:
            u, integral = max(-12, min(u, 12)), e0
        self.state = integral, e, v, alpha, slope, beta, i, x4
        return (u,)


class Stepper:
    """The base law for problems/stepper-paper.toml, within its voltage limit."""

    def __init__(self, gains: dict[str, Any]) -> None:
        self.gains = tuple(gains[name] for name in ("a1", "sigma", "c1", "c2", "c3", "L"))
        self.steps = tuple((1 - exp(-a * 1e-4)) / a for a in (gains["a1"], 1 / 0.7e-3, gains["sigma"]))
        self.state = (0.0,) * 4

    def step(self, *, r: Sequence[float], y: float) -> Output:
        (a1, sigma, c1, c2, c3, L), (x2, x3, x4, beta), (r0, r1, r2, _) = self.gains, self.state, r
        s, c, M, gamma, z1 = sin(50 * y), cos(50 * y), 1 + L, 1 / 0.7e-3, y - r0
        p, W, H = c1 + M * beta, 1 + (M * beta) ** 2, 1 + beta * beta * (1 + L * L)
        z2, G, A = x2 + p * z1, p + p * p * W, L - sigma * M * beta
        b4 = M * z1 * z2
        b3 = A * z1 + L * M * M * z1**3 + (c2 + (beta + b4) * G) * z2 - a1 * x2 - p * r1
        z3, z4 = x3 - b3 * s, x4 + b3 * c
        B1, B2 = A + 3 * L * M * M * z1 * z1 + M * G * z2 * z2, c2 + (beta + 2 * b4) * G
        D = B1 + p * B2
        b6, b7 = D * s + 50 * b3 * c, D * c - 50 * b3 * s
        dbeta = L * M * z1 * z1 + G * z2 * z2 + H * ((z3 * b6) ** 2 + (z4 * b7) ** 2) - sigma * beta
        dx2, dp = -a1 * x2 - x3 * s + x4 * c, M * dbeta
        dG = dp + 2 * p * dp * W + 2 * p * p * M * beta * dp
        b5 = B2 * (dx2 + dp * z1 - p * r1) - B1 * r1 - a1 * dx2 - p * r2 - dp * (r1 + sigma * z1)
        v = z2 + gamma * b3 + b5 + z2 * (G * dbeta + (beta + b4) * dG)
        u1, u2 = v * s - (c3 + (beta + b4) * H * b6 * b6) * z3, -v * c - (c3 + (beta + b4) * H * b7 * b7) * z4
        slow, fast, leak = self.steps
        self.state = x2 + slow * dx2, x3 + fast * (u1 - gamma * x3), x4 + fast * (u2 - gamma * x4), beta + leak * dbeta
        return u1, u2
