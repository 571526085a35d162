"""Received echoes, and the likelihood of a position given them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ispac.batch import abs2
from ispac.physics.arrays import assist_response, assist_slope, main_response, main_slopes
from ispac.physics.fisher import schur
from ispac.scenario import Scenario


@dataclass(frozen=True)
class Echo:
    """Trials of one design, on the digital side of the main array."""

    scenario: Scenario
    mixing: Tensor  # (1 or trials, N_a, C): the main array is seen only as aᵀ·mixing
    received: Tensor  # downlink (trials, N_b, T); uplink (trials, C, T), after the users are cancelled
    waveform: Tensor  # downlink (trials, C, T), of which X = mixing·waveform; uplink S (trials, N_b, T)

    def __len__(self) -> int:
        return len(self.received)

    def through(self, rows: Tensor) -> Tensor:
        """Rows (trials, S, N_a) or (S, N_a) on the main array, as the digital side sees them."""
        return rows @ (self.mixing[0] if len(self.mixing) == 1 else self.mixing)

    def main(self, angle: Tensor, distance: Tensor) -> Tensor:
        return self.through(main_response(self.scenario, angle, distance, self.scenario.target_wavefront))

    def signal_vector(self) -> Tensor:
        """The leading eigenvector (trials, ·) of the sample covariance: MUSIC's signal subspace."""
        return torch.linalg.eigh(self.received @ self.received.mH).eigenvectors[..., -1]


@dataclass(frozen=True)
class Likelihood:
    """Sufficient statistics of an echo β·(u ⊗ b)·waveform, where u = aᵀ·mixing."""

    echo: Echo
    matched: Tensor  # (trials, C, N_b): the echo's correlation with (u, b) is u*·matched·b*
    main_gram: Tensor | None  # the waveform's energy, on the side that transmits
    assist_gram: Tensor | None
    energy: Tensor  # (trials,)

    @classmethod
    def of(cls, echo: Echo) -> "Likelihood":
        cross, gram = echo.received @ echo.waveform.mH, echo.waveform @ echo.waveform.mH
        energy = abs2(echo.received).sum((1, 2))
        if echo.scenario.link == "downlink":
            return cls(echo, cross.mT, gram, None, energy)
        return cls(echo, cross, None, gram, energy)

    def explained(self, angle: Tensor, distance: Tensor) -> Tensor:
        """The share (trials, S) of the echo's energy that a target at each position explains, at its best β."""
        main, assist = self.echo.main(angle, distance), assist_response(self.echo.scenario, angle)
        correlation = (main.conj() * (assist.conj() @ self.matched.mT)).sum(-1)
        norms = (_weighted(main, self.main_gram) * main.conj()).sum(-1).real
        norms = norms * (_weighted(assist, self.assist_gram) * assist.conj()).sum(-1).real
        return abs2(correlation) / (norms * self.energy[:, None]).clamp(min=1e-300)

    def residual(self, angle: Tensor, distance: Tensor) -> Tensor:
        """The echo without a target at each trial's position, at its best β."""
        echo = self.echo
        main, assist = echo.main(angle[:, None], distance[:, None]), assist_response(echo.scenario, angle[:, None])
        heard, sent = (assist, main) if echo.scenario.link == "downlink" else (main, assist)
        model = heard.mT @ (sent @ echo.waveform)
        gain = (model.conj() * echo.received).sum((1, 2), keepdim=True)
        return echo.received - model * gain / abs2(model).sum((1, 2), keepdim=True).clamp(min=1e-300)

    def scoring_step(self, angle: Tensor, distance: Tensor) -> Tensor:
        """The Gauss-Newton step (trials, 2) in (θ, r), with β eliminated."""
        scenario = self.echo.scenario
        a = main_response(scenario, angle, distance, scenario.target_wavefront)[:, None]
        b = assist_response(scenario, angle)[:, None]
        main = self.echo.through(torch.cat([a, 1j * main_slopes(scenario, angle, distance).mT * a], 1))
        assist = torch.cat([b, 1j * assist_slope(scenario, angle)[:, None] * b], 1)
        grams = _weighted(main, self.main_gram) @ main.mH, _weighted(assist, self.assist_gram) @ assist.mH
        # The model and its derivatives by θ and r, from the six products of those rows.
        pick = a.new_tensor([[1, 0, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
        gram = pick @ torch.einsum("bij,bkl->bikjl", *grams).reshape(-1, 6, 6) @ pick.mT
        correlation = (main.conj() @ self.matched @ assist.mH).flatten(1) @ pick.mT
        gain = correlation[:, :1] / gram[:, 0, :1]
        gradient = (gain.conj() * (correlation[:, 1:] - gain * gram[:, 0, 1:])).real
        step = torch.linalg.solve_ex(abs2(gain)[..., None] * schur(gram), gradient).result
        return step.nan_to_num(0, 0, 0)


def _weighted(rows: Tensor, gram: Tensor | None) -> Tensor:
    return rows if gram is None else rows @ gram
